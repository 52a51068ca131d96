"""What a boundary detector should output, given truth."""

import enum
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..common.arrays import Array, to_byte
from ..regions.labels import dense

_GAP = 13
"""An unlabelled gap of fewer pixels than this between two regions is a boundary."""
BOUNDARY_SHARE, MOST_WEIGHT = 0.2, 5
"""Rare boundaries are weighted up to this share of all pixels, by at most this factor.

That spreads a detector's map over its whole range.
"""
CONTACT = 0.4
"""Where two objects on a background touch. From 0.5 on, a pixel would be background."""
_MEMBRANE = 1
"""Pixels by which the line where two cells touch is widened on each side. More would leave nothing
of thin neurites."""
PATCH = 512
_MARGIN = 32
"""Pixels by which patches overlap, and reach beyond what is labelled."""


class Zero(enum.Enum):
    """What id 0 means in a truth."""

    UNKNOWN = enum.auto()
    """Nobody looked there. Only thin gaps between two regions are boundaries."""
    BETWEEN_CELLS = enum.auto()
    """Within the labelled rectangle of a slice it is in no cell: myelin, or space between cells."""
    MEMBRANE = enum.auto()
    BACKGROUND = enum.auto()
    """It is in no object. The map to learn is 1 there, 0 in objects, and `CONTACT` between two."""


class LabelledBlock(NamedTuple):
    """Some slices with their truth. All arrays end in the axes (Z, Y, X)."""

    image: Array
    """(C, Z, Y, X), normalised."""
    truths: Array
    """(K, Z, Y, X): the ids that each of K people gave."""
    usable: Array
    """False where masked, in blank slices, and in the halo, which other blocks teach."""
    zero: Zero
    linked: bool = True
    """Whether an object keeps its id from slice to slice."""

    def targets(self) -> tuple[Array, Array]:
        """Give the boundary map that a detector should predict, and where that is known."""
        found = [
            boundary_target(dense(truths)[1], self.zero) for truths in self.truths.swapaxes(0, 1)
        ]
        target, known = map(np.stack, zip(*found, strict=True))
        return target, known & self.usable

    def slice_patches(self, folds: int) -> Iterator[dict[str, Array]]:
        """Cut each slice into `patches`."""
        for z, (target, known) in enumerate(zip(*self.targets(), strict=True)):
            yield from (p._asdict() for p in patches(self.image[:, z], target, known, folds))


class Patch(NamedTuple):
    """A piece of a labelled slice: image (C, H, W) float16, target uint8, known bool."""

    image: Array
    target: Array
    known: Array
    fold: Array
    """The fold of each column."""


def without_fold(patch: Any, fold: int) -> list[Any]:
    """Give the labelled parts of a patch to the left and to the right of a fold."""
    sides = (patch.fold < fold, patch.fold > fold)
    parts = (type(patch)(*(a[..., side] if a.ndim else a for a in patch)) for side in sides)
    return [part for part in parts if part.known.any()]


def column_folds(known: Array, folds: int) -> Array:
    """Divide a slice into upright bands with equal shares of its known pixels.

    Bands, not whole slices, so that one labelled slice can be cross-fitted like hundreds.
    """
    before = np.cumsum(known.sum(axis=0)) - known.sum(axis=0)
    return np.minimum(before * folds // max(known.sum(), 1), folds - 1).astype(np.uint8)


def touching(truth: Array, axes: Iterable[int]) -> Array:
    """Mark the pixels on both sides of where two regions touch along these axes."""
    line = np.zeros(truth.shape, bool)
    for ids, marks in ((truth.swapaxes(0, axis), line.swapaxes(0, axis)) for axis in axes):
        differ = (ids[1:] != ids[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
        marks[1:] |= differ
        marks[:-1] |= differ
    return line


def room_for_membranes(ids: Array) -> Array:
    """Mark a band around the lines where the regions of a slice touch, but not a region's middle.

    Labels that were filled up to each other draw no membranes. On a thin line somewhere within a
    thick membrane, a net learns a faint map. Labels that mostly leave gaps are left as they are.
    """
    lines = touching(ids, (0, 1))
    if lines.sum() <= touching(np.where(ids < 0, 0, 1 + (ids == 0)), (0, 1)).sum():
        return np.zeros_like(lines)
    depth = scipy.ndimage.distance_transform_edt(~lines)
    is_middle = (depth > 0) & (depth > scipy.ndimage.maximum_filter(depth, 3) - 0.5)
    return (ids > 0) & (depth <= _MEMBRANE) & ~is_middle


def _thin_gaps(truth: Array) -> Array:
    """Mark the unlabelled pixels that lie in a thin gap between two regions."""
    labelled = truth > 0
    if labelled.all():
        return ~labelled
    enclosed = scipy.ndimage.minimum_filter(scipy.ndimage.maximum_filter(labelled, _GAP), _GAP)
    lowest = scipy.ndimage.minimum_filter(np.where(labelled, truth, truth.max()), _GAP)
    return enclosed & ~labelled & (scipy.ndimage.maximum_filter(truth, _GAP) > lowest)


def _labelled_rectangle(truth: Array) -> Array:
    found = np.zeros(truth.shape, bool)
    for box in scipy.ndimage.find_objects((truth > 0).view(np.uint8)):
        found[box] = True
    return found


def coverage(truth: Array, inside: Any) -> Array:
    """Count, in a slice's labelled rectangle, the pixels in regions or thin gaps, and all."""
    counted = _labelled_rectangle(truth) & inside
    return np.array([(counted & ((truth > 0) | _thin_gaps(dense(truth)[1]))).sum(), counted.sum()])


def _outline(truth: Array, zero: Zero) -> tuple[Array, Array]:
    """Give one truth's boundary pixels, and the pixels that it says anything about."""
    gaps = _thin_gaps(truth) if zero is Zero.UNKNOWN else _labelled_rectangle(truth) & (truth == 0)
    return touching(truth, (0, 1)) | gaps, (truth > 0) | gaps


def boundary_target(truths: Array, zero: Zero) -> tuple[Array, Array]:
    """Give the share of truths (K, H, W) with a boundary at each pixel, and where any is known."""
    if zero is Zero.MEMBRANE:
        return (truths[0] == 0).astype(np.float32), np.full(truths.shape[1:], truths.any())
    if zero is Zero.BACKGROUND:
        contacts = scipy.ndimage.maximum_filter(touching(truths[0], (0, 1)), 3)
        target = np.where(truths[0] == 0, np.float32(1), contacts * np.float32(CONTACT))
        return target, np.ones(target.shape, bool)
    outlines = (_outline(truth, zero) for truth in truths)
    lines, known = (np.sum(part, axis=0) for part in zip(*outlines, strict=True))
    return (lines / np.maximum(known, 1)).astype(np.float32), known > 0


def spans(known: Array, axis: int, size: int, margin: int) -> list[slice]:
    """Cut the known range of an axis into overlapping spans of at most about `size`."""
    used = np.flatnonzero(known.any(axis=tuple(set(range(known.ndim)) - {axis})))
    start, stop = max(used[0] - margin, 0), min(used[-1] + 1 + margin, known.shape[axis])
    cuts = np.linspace(start, stop, -(-(stop - start) // size) + 1).astype(int)
    return [slice(max(a - margin, start), b) for a, b in zip(cuts, cuts[1:], strict=False)]


def patches(image: Array, target: Array, known: Array, folds: int = 1) -> list[Patch]:
    """Cut the labelled part of a slice into pieces of at most about `PATCH` pixels a side."""
    if not known.any():
        return []
    image, target, fold = image.astype(np.float16), to_byte(target), column_folds(known, folds)
    return [
        Patch(image[:, ys, xs], target[ys, xs], known[ys, xs], fold[xs])
        for ys in spans(known, 0, PATCH, _MARGIN)
        for xs in spans(known, 1, PATCH, _MARGIN)
        if known[ys, xs].any()
    ]
