"""What a boundary detector should output, given truth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import Array, to_byte
from ..regions.labels import dense

_GAP = 13
"""An unlabelled gap of fewer pixels than this between two regions is a boundary."""
BOUNDARY_SHARE, MOST_WEIGHT = 0.2, 5
"""Rare boundaries are weighted up to this share of all pixels, by at most this factor.

That spreads a detector's map over its whole range.
"""
PATCH = 512
_MARGIN = 32
"""Pixels by which patches overlap, and reach beyond what is labelled."""


class LabelledBlock(NamedTuple):
    """Some slices with their truth. All arrays end in the axes (Z, Y, X)."""

    image: Array
    """(C, Z, Y, X), normalised."""
    truths: Array
    """(K, Z, Y, X): the ids that each of K people gave; 0 is unlabelled."""
    usable: Array
    """False where masked, and in blank slices."""
    zero_is_boundary: bool
    """Whether id 0 marks membranes, and not pixels that nobody looked at."""

    def targets(self) -> tuple[Array, Array]:
        """Give the boundary map that a detector should predict, and where that is known."""
        slices = self.truths.swapaxes(0, 1)
        found = [boundary_target(dense(truths)[1], self.zero_is_boundary) for truths in slices]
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

    def without(self, fold: int) -> list["Patch"]:
        """Give the labelled parts to the left and right of a fold."""
        sides = (self.fold < fold, self.fold > fold)
        parts = (Patch(*(array[..., side] for array in self)) for side in sides)
        return [part for part in parts if part.known.any()]


def column_folds(known: Array, folds: int) -> Array:
    """Divide a slice into upright bands with equal shares of its known pixels.

    Bands, not whole slices, so that one labelled slice can be cross-fitted like hundreds.
    """
    before = np.cumsum(known.sum(axis=0)) - known.sum(axis=0)
    return np.minimum(before * folds // max(known.sum(), 1), folds - 1).astype(np.uint8)


def _outline(truth: Array) -> tuple[Array, Array]:
    """Mark pixels where two regions touch, and thin unlabelled gaps between two regions."""
    labelled = truth > 0
    line = np.zeros(truth.shape, bool)
    for ids, marks in ((truth, line), (truth.T, line.T)):
        differ = (ids[1:] != ids[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
        marks[1:] |= differ
        marks[:-1] |= differ
    if not labelled.all():
        enclosed = ndimage.minimum_filter(ndimage.maximum_filter(labelled, _GAP), _GAP)
        lowest = ndimage.minimum_filter(np.where(labelled, truth, truth.max()), _GAP)
        line |= enclosed & ~labelled & (ndimage.maximum_filter(truth, _GAP) > lowest)
    return line, labelled | line


def boundary_target(truths: Array, membranes: bool) -> tuple[Array, Array]:
    """Give the share of truths (K, H, W) with a boundary at each pixel, and where any is known.

    With `membranes`, id 0 is a boundary; otherwise it is unknown.
    """
    if membranes:
        return (truths[0] == 0).astype(np.float32), np.full(truths.shape[1:], truths.any())
    lines, known = (np.sum(part, axis=0) for part in zip(*map(_outline, truths), strict=True))
    return (lines / np.maximum(known, 1)).astype(np.float32), known > 0


def patches(image: Array, target: Array, known: Array, folds: int = 1) -> list[Patch]:
    """Cut the labelled part of a slice into pieces of at most about `PATCH` pixels a side."""
    if not known.any():
        return []
    spans = []
    for axis in (1, 0):
        used = np.flatnonzero(known.any(axis=axis))
        start, stop = max(used[0] - _MARGIN, 0), min(used[-1] + 1 + _MARGIN, known.shape[1 - axis])
        cuts = np.linspace(start, stop, -(-(stop - start) // PATCH) + 1).astype(int)
        spans.append(
            [slice(max(a - _MARGIN, start), b) for a, b in zip(cuts, cuts[1:], strict=False)]
        )
    image, target, fold = image.astype(np.float16), to_byte(target), column_folds(known, folds)
    return [
        Patch(image[:, ys, xs], target[ys, xs], known[ys, xs], fold[xs])
        for ys in spans[0]
        for xs in spans[1]
        if known[ys, xs].any()
    ]
