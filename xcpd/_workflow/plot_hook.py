"""Where the front layer, which this one may not import, leaves the maker of `cal.plot`."""

from collections.abc import Callable
from typing import Any, ClassVar


class Plots:
    """Figures of this calibration; see :doc:`/verification`."""

    make: ClassVar[Callable[[Any], Any]]

    # Not a property, which a notebook would not evaluate in order to complete `cal.plot.`.
    def __get__(self, cal: Any, owner: type) -> Any:
        return self if cal is None else Plots.make(cal)

    def __set__(self, cal: Any, value: Any) -> None:
        raise AttributeError("A Calibration cannot be changed.")
