"""The kinds of margins. A new kind is a module of this package and a line in `KINDS`."""

from __future__ import annotations

from xcpd._model.margins.base import Margins
from xcpd._model.margins.climate import Climate
from xcpd._model.margins.shift import Shift
from xcpd._model.settings import Settings

KINDS: tuple[type[Margins], ...] = (Shift, Climate)


def kind_named(name: str) -> type[Margins]:
    return next(kind for kind in KINDS if kind.kind == name)


def kind_for(settings: Settings) -> type[Margins]:
    return Climate if settings.correction == "climate" else Shift
