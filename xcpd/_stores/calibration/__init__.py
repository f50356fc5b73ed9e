"""What a calibration holds, and its stored forms. Every release reads all earlier formats."""

from xcpd._stores.calibration.saving import read_state, write_state
from xcpd._stores.calibration.state import State

__all__ = ["State", "read_state", "write_state"]
