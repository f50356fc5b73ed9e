"""Adding newly verified cases to a calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from xcpd._checks import check_count
from xcpd._labels import Labelled
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.cases.pairing import NotYetObserved
from xcpd._messages import some, warn
from xcpd._model import folds
from xcpd._model.cases import CaseTable
from xcpd._model.extending import extend
from xcpd._model.learning import with_memories
from xcpd._model.memory import HORIZONS
from xcpd._model.novelty import passed, refuse_seen, seen
from xcpd._model.pairs import Pairs
from xcpd._numerics.digest import digest
from xcpd._numerics.draws import hash_words
from xcpd._progress import steps
from xcpd._stores.calibration import State
from xcpd._workflow.admission import admitted
from xcpd._workflow.reading import read_verified

_DEFAULT_STEP = 0.01
_NOTE = "since updated with later cases"


@dataclass(frozen=True)
class Updater:
    """The options of `update`, checked and completed from the calibration."""

    window: int | None
    step: float | None
    learn: bool
    #: Whether it skips what was seen or has not arrived, and remembers its window.
    repeatable: bool

    @classmethod
    def of(
        cls,
        state: State,
        window: int | None = None,
        adapt: float | bool | None = None,
        learn: bool | None = None,
        *,
        repeatable: bool = False,
    ) -> Updater:
        model = state.model
        if not (learn is None or isinstance(learn, bool | np.bool_)):
            raise TypeError(f"learn must be True, False or None; got {learn!r}.")
        learn = model.learns if learn is None else bool(learn)
        if window is not None:
            window = check_count("window", window, 1 if model.settings.localizer is None else 10)
        elif learn or repeatable:
            window = state.window
        step = _step(adapt, state.adapt or (_DEFAULT_STEP if learn and not model.learns else None))
        return cls(window, step, learn, learn or repeatable)

    def updated(self, state: State, prediction: Labelled, truth: Labelled) -> State:
        """`state` itself if there is nothing new."""
        model = state.model
        if self.repeatable and self.window != state.window:
            state = replace(state, window=self.window)
        try:
            found = read_verified(state, prediction, truth, distinct=True)
        except NotYetObserved as error:
            if not self.repeatable:
                raise
            warn(f"update has nothing to add yet. {str(error).partition('. ')[0]}.")
            return state
        pairs = found.as_pairs(model.geometry, model.settings.bounds, "update")
        if self.repeatable and found.cases.init is not None and not state.layout.rules.counted:
            known = passed(model, pairs.cases)
        else:
            known = seen(model, pairs, labelled=found.labelled)
        if not self.repeatable:
            # A forecast comes again as each of its leads is verified.
            again = np.isin(pairs.cases.key, pairs.cases.key[~known])
            refuse_seen(pairs, known & ~again, "update")
        if not (new := np.flatnonzero(~known)).size:
            return state
        labels = CaseLabels.of(found.cases, found.rows[new], state.labels)
        cases, labels = _placed(pairs.cases[new], labels, model.bank.cases, found.labelled)
        return self.added(state, replace(pairs[new], cases=cases), labels)

    def added(self, state: State, pairs: Pairs, labels: CaseLabels) -> State:
        """With cases that it has not seen. A long stretch is learnt in turns."""
        if not self.learn:
            return self._turn(state, pairs, labels)
        ready = state if state.model.learns else replace(state, model=with_memories(state.model))
        rows, after = np.argsort(pairs.cases.order, kind="stable"), ready
        for turn in steps(folds.runs(pairs.cases.order[rows], HORIZONS[-1]), "Learning"):
            after = self._turn(after, pairs[rows[turn]], labels[rows[turn]])
        return state if after is ready else after

    def _turn(self, state: State, pairs: Pairs, labels: CaseLabels) -> State:
        rows, scores, familiar = admitted(state, pairs, may_be_pending=self.repeatable)
        if not rows.size:
            return state
        rules = (self.window, self.step)
        model, kept = extend(state.model, pairs[rows], scores[rows], *rules, learn=self.learn)
        if state.bands is not None:
            warn("The bands were set for the old cases and are not kept. Call with_bands again.")
        groups = model.groups.values()
        fitted = [group.neighbourhood.features for group in groups if group.neighbourhood]
        fitted += [group.memory.means for group in groups if group.memory]
        return replace(
            state,
            model=model,
            labels=(state.labels + labels[rows])[kept],
            notes=state.notes if _NOTE in state.notes else (*state.notes, _NOTE),
            fingerprint=digest(state.fingerprint, pairs.cases.identity, scores, *rules, *fitted),
            adapt=self.step,
            bands=None,
            familiar=familiar,
        )


def _placed(
    cases: CaseTable, labels: CaseLabels, before: CaseTable, labelled: bool
) -> tuple[CaseTable, CaseLabels]:
    """Undated cases follow on from the calibration's, wherever their own count starts."""
    repeated, dated = np.isin(cases.identity, before.identity), np.isfinite(cases.start).all()
    if repeated.any() and (dated or len(labels.dims) != 1):
        raise ValueError(
            f"The calibration already has other fields for {some(cases.label[repeated])}. Give "
            "new cases labels of their own or, for revised data, calibrate again."
        )
    if dated:
        return cases, labels
    order = cases.order + max(0, before.order.max() + 1 - cases.order.min())
    cases = replace(
        cases, order=order, occasion=order + max(0, before.occasion.max() - before.order.max())
    )
    if len(labels.dims) != 1 or (labelled and not repeated.any()):
        return cases, labels
    numbers = order.astype(np.int64)
    ((axis, dim),) = labels.dims.items()
    label = np.char.add(f"{dim}=", numbers.astype(str))
    cases = replace(cases, key=hash_words(cases.key, numbers), label=label)
    return cases, CaseLabels(labels.dims, {axis: numbers})


def _step(adapt: float | bool | None, before: float | None) -> float | None:
    if adapt is None:
        return before
    if isinstance(adapt, bool):
        return _DEFAULT_STEP if adapt else None
    if not (isinstance(adapt, Real) and 0 < adapt < 1):
        raise ValueError(f"adapt must be True, False or a step between 0 and 1; got {adapt!r}.")
    return float(adapt)
