"""The kinds of margins. A new kind is a module of this package and an entry in `KINDS`."""

from xcpd._model.margins.base import KINDS, kind_for, load_margins
from xcpd._model.margins.climate import Climate
from xcpd._model.margins.learned import Learned
from xcpd._model.margins.neighboured import Neighboured
from xcpd._model.margins.patterned import Patterned
from xcpd._model.margins.regression import Regressed
from xcpd._model.margins.shift import Shift

KINDS += [Climate, Neighboured, Patterned, Learned, Regressed, Shift]

__all__ = ["KINDS", "kind_for", "load_margins"]
