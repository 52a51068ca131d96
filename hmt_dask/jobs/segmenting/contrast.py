"""Noticing images whose contrast is the reverse of what the model was trained on."""

import functools

import numpy as np

from ..._arrays import Array, spread
from ..._messages import warn
from ...cluster.runner import Runner
from ...cluster.tasks import Failure, spare
from ...cluster.work import SharedModel
from ...io import values
from ...io.inputs import Inputs
from ...io.plane import Plane, Storage
from ...regions.intensity import measure_levels, normalise

_SLICES, _SIDE, _SMALLEST = 3, 192, 64
"""So many slices are tried, on a square of this side in their middle, unless they are smaller."""
_CLEARLY = 1.25
"""The map of the negative must be this many times more decided."""


def _decidedness(boundaries: Array) -> float:
    """Give 1 for a map of only 0 and 1, and 0 for one that says the same everywhere."""
    chances = boundaries / 255
    return float(chances.var() / (chances.mean() * (1 - chances.mean()) + 1e-6))


def _try_both(storage: Storage, model: SharedModel, plane: Plane) -> list[float]:
    ys, xs = (slice(max(side - _SIDE, 0) // 2, (side + _SIDE) // 2) for side in plane.shape)
    image = values.image(plane, storage.read(plane, ys, xs), 1)
    image, detector = normalise(image, measure_levels(image))[:, None], model.load().maker.detector
    return [_decidedness(detector.predict(sign * image, {}).boundaries) for sign in (1, -1)]


def check(
    runner: Runner, inputs: Inputs, planes: list[Plane], storage: Storage, model: SharedModel
) -> None:
    """Warn if the detector is much surer of the negatives of these grey slices than of
    themselves.
    """
    planes = [plane for plane in planes if min(plane.shape) >= _SMALLEST]
    tried = functools.partial(spare, functools.partial(_try_both, storage, model))
    found = (
        runner.map("Checking the contrast", tried, spread(planes, _SLICES), group=_SLICES)
        if planes
        else []
    )
    own, negative = np.sum(
        [[0, 0], *(one for one in found if not isinstance(one, Failure))], axis=0
    )
    if negative > _CLEARLY * own:
        warn(
            f"the contrast of {inputs.sources['images']} looks reversed: the model finds much "
            "clearer "
            "boundaries in its negative. Invert the images, or train a model on them."
        )
