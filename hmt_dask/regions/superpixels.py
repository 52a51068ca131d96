"""Superpixels from a boundary map, by a seeded watershed."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, plain
from . import _label_kernels as kernels
from .filters import distance, gaussian
from .labels import components

BACKGROUND = 128
"""For a model of objects on a background, boundary values from this one up mark the background."""

_MAP_SHARE, _DISTANCE_LEVELS = np.float32(0.85), np.float32(38)
"""A relief has 256 levels. With distance seeds the map gets 85% of them, the distance the rest."""
_CONTINUING = 0.4
"""Given superpixels span slices if this share of their pixels keep their id in the next slice."""
_SOLID = 0.3
"""Id 0 is an area, and not lines, if this share of its pixels lie in 2 x 2 squares of it."""


@dataclass(frozen=True)
class Watershed:
    """Where seeds go.

    "minima": in the minima, deeper than `level`, of the map smoothed by `sigma`.
    "distance": at the peaks of the distance from pixels above `level`, smoothed by `sigma`.
    """

    seeds: str = "minima"
    level: float = 0.01
    sigma: float = 1.0


def _steps(shape: tuple[int, ...], reach: int) -> Array:
    """List the flat offsets of the neighbours that differ along at most `reach` axes, in order."""
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    moves = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    changed = np.abs(moves).sum(axis=1)
    return plain(moves[(changed > 0) & (changed <= reach)] @ strides, np.int64)


def _framed(data: Array, dtype: type, value: int = 0) -> Array:
    out: Array = np.full([side + 2 for side in data.shape], value, dtype)
    out[(slice(1, -1),) * data.ndim] = data
    return out


def _flooded(relief: Array, labels: Array) -> Array:
    kernels.flood(relief.ravel(), labels.ravel(), _steps(labels.shape, 1))
    return labels[(slice(1, -1),) * labels.ndim]


def _watershed(boundaries: Array, inside: Array, how: Watershed) -> Array:
    labels = _framed(inside.view(np.int8) - 1, np.int32, -1)
    if how.seeds == "minima":
        relief = _framed(gaussian(boundaries, how.sigma) + np.float32(0.5), np.uint8)
        kernels.seed_minima(
            relief.ravel(), labels.ravel(), _steps(labels.shape, 1), 255.0 * how.level
        )
    else:
        depth = gaussian(distance(boundaries > int(255 * how.level)), how.sigma)
        peaks = _framed(depth, np.float32)
        kernels.seed_peaks(peaks.ravel(), labels.ravel(), _steps(labels.shape, labels.ndim))
        # Where the map is flat, the distance puts the divide at the narrowest place.
        slope = gaussian(boundaries, 1.0) * _MAP_SHARE
        slope += _DISTANCE_LEVELS - np.minimum(depth, _DISTANCE_LEVELS)
        relief = _framed(slope, np.uint8)
    return _flooded(relief, labels)


def _complete(labels: Array, across: bool) -> Array:
    """Give areas that no seed reached (0) a label, and masked pixels (-1) none."""
    labels += 1
    return components(labels, across)


def watershed(boundaries: Array, inside: Array, how: Watershed, across: bool) -> Array:
    """Divide a uint8 map (Z, Y, X) into connected superpixels from 1; 0 is outside the mask.

    Superpixels span slices only with `across`. Ties go to the flood that arrives first.
    """
    if across and len(boundaries) > 1:
        return _complete(_watershed(boundaries, inside, how), True)
    labels = np.empty(boundaries.shape, np.int32)
    for z in range(len(labels)):
        labels[z] = _watershed(boundaries[z], inside[z], how)
    return _complete(labels, False)


def flood_from(seeds: Array, boundaries: Array, across: bool) -> Array:
    """Grow the positive `seeds` (Z, Y, X) into the zeros along a uint8 map; -1 stays as it is."""
    pairs = [(boundaries, seeds)] if across else zip(boundaries, seeds, strict=True)
    parts = [
        _flooded(_framed(relief, np.uint8), _framed(ids, np.int32, -1)) for relief, ids in pairs
    ]
    return np.reshape(parts, seeds.shape)


def spans_slices(ids: Array) -> bool:
    """Tell whether the user's ids (Z, Y, X) go on from slice to slice."""
    labelled = ids[1:] > 0
    kept = (ids[1:] == ids[:-1]) & labelled
    return bool(np.count_nonzero(kept) > _CONTINUING * np.count_nonzero(labelled))


def are_lines(zero: Array) -> bool:
    """Tell whether the marked voxels (Z, Y, X) are thin lines between superpixels."""
    if not zero.any() or min(zero.shape[1:]) == 1:
        return False
    solid = zero[:, 1:, 1:] & zero[:, :-1, 1:] & zero[:, 1:, :-1] & zero[:, :-1, :-1]
    return bool(np.count_nonzero(solid) < _SOLID * np.count_nonzero(zero))


def adopt(ids: Array, boundaries: Array, inside: Array, across: bool) -> Array:
    """Make superpixels of the user's dense ids (Z, Y, X), whatever their conventions.

    An id in several pieces becomes several superpixels. Id 0 is a superpixel like the others
    if it is solid; if it is thin lines, they are flooded from their sides. Ids that seldom
    continue into the next slice were numbered slice by slice, and do not span slices.
    """
    across = across and spans_slices(ids)
    if are_lines((ids == 0) & inside):
        ids = flood_from(np.where(inside, ids, -1), boundaries, False)
    return _complete(np.where(inside, ids, -1), across)
