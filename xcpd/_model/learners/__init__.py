"""Learners that guess a case's latent errors from its inputs."""

from __future__ import annotations

from typing import Any

from xcpd._model.learners.base import Learner
from xcpd._model.learners.estimators import Forest, UsersEstimator
from xcpd._model.learners.kernel import KernelRidge
from xcpd._model.learners.spatial import Spatial
from xcpd._numerics.geometry import Geometry

_LEARNERS: dict[str, type[Learner]] = {
    k.kind: k for k in (Forest, KernelRidge, Spatial, UsersEstimator)
}


def learner_for(asked: Any) -> type[Learner]:
    return _LEARNERS[asked] if isinstance(asked, str) else UsersEstimator


def load_learner(stored: dict[str, Any], geometry: Geometry) -> Learner:
    return _LEARNERS[stored["kind"]].load(stored, geometry)
