"""From predictions to the raw numbers that a localizer's features are made from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcpd._model.analogues.localizer import Localizer
from xcpd._model.cases import varies_in_season
from xcpd._model.fields import zero_masked
from xcpd._model.pairs import COVARIATE, Batch
from xcpd._numerics.device import to_host
from xcpd._numerics.features import mean_and_spread, track_features
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Pooling


def resolve_features(localizer: Localizer, geometry: Geometry, phase: np.ndarray) -> Localizer:
    """The localizer with its default features filled in, or why these data cannot have them."""
    if localizer.features is None:
        default = ("prediction", "season") if varies_in_season(phase) else ("prediction",)
        return replace(localizer, features=default if localizer.covariates is None else ())
    if "season" in localizer.features and not np.isfinite(phase).all():
        raise ValueError(
            "The feature 'season' needs cases with dates, and these have none. "
            "Use Localizer(features='prediction')."
        )
    shapes = [block.shape for block in geometry.blocks]
    is_track = len(shapes) == 1 and shapes[0][1:] == (2,) and shapes[0][0] > 2
    if "track" in localizer.features and not is_track:
        raise ValueError(
            f"The feature 'track' needs one variable of at least 3 points × 2 coordinates; got the "
            f"shapes {shapes}. Use Localizer(features='prediction')."
        )
    return localizer


class Describer:
    def __init__(self, localizer: Localizer, geometry: Geometry) -> None:
        self.localizer, self.geometry = localizer, geometry
        #: The kind of each set of columns; any covariates follow these.
        self.kinds = [
            kind
            for feature in localizer.features or ()
            if feature != "pooled" or localizer.covariates is None
            for kind in (("pattern", "moments") if feature == "prediction" else (feature,))
        ]
        self._boxes = Pooling.build(geometry, 64, square=True) if "pooled" in self.kinds else None

    def columns(self, batch: Batch) -> list[np.ndarray]:
        prediction, geometry, found = batch.prediction, self.geometry, []
        for kind in self.kinds:
            if kind == "season":
                angle = 2 * np.pi * batch.cases.phase
                found.append(np.stack([np.cos(angle), np.sin(angle)], axis=1))
            elif kind == "track":
                tracks = to_host(zero_masked(prediction, geometry)).reshape(len(prediction), -1, 2)
                found.append(track_features(tracks))
            elif kind == "pattern":
                found.append(Pooling.of(geometry).means(prediction))
            elif kind == "moments":
                found.append(mean_and_spread(prediction, geometry))
            elif self._boxes is not None:
                moments = mean_and_spread(prediction, geometry)
                found.append(np.hstack([moments, self._boxes.means(prediction)]))
        return found + [to_host(covariate) for covariate in batch.named(COVARIATE)]
