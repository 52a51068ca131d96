"""Segmenting one block, and joining blocks across their faces.

The model sees the block with its halo, and so judges every contact within the block in context.
The block's faces cut superpixels into pieces, which are linked as far as that is possible without
the neighbouring blocks.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..regions.geometry import Geometry
from ..regions.graph import BRIDGE_WEIGHT, contacts, pair_keys
from ..regions.labels import areas, named_components, relabelled
from ..regions.resizing import AS_IS
from ..tree.hierarchy import Contacts, Hierarchy, link
from .pixels import Pixels
from .segmenter import Contours, Segmenter

CONTINUES, MASKED = -1.0, -2.0
"""In place of a strength: the superpixel goes on beyond the crack, or one side is masked."""
_ALIKE = 0.9
"""Two blocks' views of a superpixel are the same thing if they share this much of a face."""
_STRAY = 8
"""Fewer pixels than this on a face may come from rounding."""
BINDING = 1e9
"""A weight so high that no other contact can keep two pieces apart."""


class Face(NamedTuple):
    """The outermost layer of a block, pixel by pixel, as the block's own task saw it."""

    piece: Array
    superpixel: Array
    strength: Array
    """Of the crack to the pixel beyond, or else `CONTINUES` or `MASKED`."""


class SegmentedBlock(NamedTuple):
    """Pieces are numbered from 1, so that those which join last come first."""

    pieces: Array
    boundaries: Array
    hierarchy: Hierarchy
    waiting: Contacts
    """The edges that only linking with the neighbours can settle."""
    faces: dict[tuple[int, int], Face]
    """By axis and side (0 or 1), wherever the block has a neighbour."""


def _look_up(judged: Contacts, a: Array, b: Array) -> Array:
    """Give the strength of the edges between superpixels, or `CONTINUES` or `MASKED`."""
    strength = np.where((a > 0) & (b > 0), CONTINUES, MASKED)
    real = (a != b) & (strength == CONTINUES)
    keys = pair_keys(judged.pairs)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys[order], pair_keys(np.stack([a[real], b[real]], axis=1)))]
    strength[real] = judged.strength[rows]
    return strength


def _bridges(judged: Contacts, whole: Array, sizes: Array) -> Contacts:
    """Keep the edges that never had a contact, between the largest pieces of their superpixels.

    `whole` gives each piece's superpixel, and `sizes` the areas of pieces 1, 2, ...
    """
    largest, order = (
        np.zeros(judged.pairs.max(initial=whole.max()) + 1, np.int32),
        np.argsort(sizes, kind="stable") + 1,
    )
    largest[whole[order]] = order
    pairs = largest[judged.pairs]
    kept = (judged.weight == BRIDGE_WEIGHT) & pairs.all(axis=1)
    return Contacts(pairs[kept], judged.strength[kept], judged.weight[kept])


def _crop(
    geometry: Geometry, superpixels: Array, judged: Contacts, core: tuple[slice, ...]
) -> tuple[Array, Contacts, dict[tuple[int, int], Face]]:
    inner = superpixels[core]
    whole, pieces = named_components(inner)
    pairs, cracks = contacts(pieces)
    per_axis = np.array([geometry.crack_weight(axis) for axis in range(3)])
    weight = np.bincount(cracks[:, 2], per_axis[cracks[:, 1]] * cracks[:, 3], len(pairs))
    edges = Contacts(pairs + 1, _look_up(judged, *whole[pairs.T + 1]), weight)
    edges = Contacts.join([edges, _bridges(judged, whole, areas(pieces))])
    faces = {}
    for axis, span in enumerate(core):
        for side, beyond in enumerate((span.start - 1, span.stop)):
            if 0 <= beyond < superpixels.shape[axis]:
                own = inner.take(-side, axis)
                other = superpixels[(*core[:axis], beyond, *core[axis + 1 :])]
                faces[axis, side] = Face(
                    pieces.take(-side, axis), own, _look_up(judged, own, other)
                )
    return pieces, edges, faces


def segment_block(
    segmenter: Segmenter, pixels: Pixels, core: tuple[slice, ...], found: Contours
) -> SegmentedBlock:
    """Link the `core` of some pixels, whose contours were `found`; the rest are its halo."""
    maker, (boundaries, pieces, edges) = segmenter.maker, found
    faces: dict[tuple[int, int], Face] = {}
    if pieces[core].shape != pieces.shape or pixels.zoom != AS_IS:
        pieces, edges, faces = _crop(maker.geometry, pieces, edges, core)
    frozen = np.concatenate(
        [np.empty(0, int), *(f.piece[f.strength != MASKED] for f in faces.values())]
    )
    steps, waiting = link(edges, maker.options.linkage, frozen)
    # Numbering by falling height makes the ids of a whole image consecutive at every threshold.
    height = np.full(pieces.max() + 1, np.inf)
    height[steps.ids] = steps.height
    rank = np.argsort(np.argsort(-height, kind="stable")).astype(np.int32)
    return SegmentedBlock(
        relabelled(pieces, rank),
        boundaries[core],
        Hierarchy.of(rank[steps.ids], rank[steps.into], steps.height),
        waiting._replace(pairs=rank[waiting.pairs]),
        {where: face._replace(piece=rank[face.piece]) for where, face in faces.items()},
    )


def background_block(
    boundaries: Array, core: tuple[slice, ...], shape: tuple[int, ...]
) -> SegmentedBlock:
    """Do `segment_block` for a core of only background, which lies in a box of this `shape`."""
    pieces, none, faces = np.zeros(boundaries.shape, np.int32), np.zeros(0, np.int32), {}
    for axis, span in enumerate(core):
        empty = np.moveaxis(pieces, axis, 0)[0]
        for side in np.flatnonzero([span.start > 0, span.stop < shape[axis]]).tolist():
            faces[axis, side] = Face(empty, empty, np.full(empty.shape, MASKED))
    waiting = Contacts(none.reshape(0, 2), np.zeros(0), np.zeros(0))
    return SegmentedBlock(pieces, boundaries, Hierarchy.of(none, none, none), waiting, faces)


def seam(ours: Face, theirs: Face, weight: float) -> Contacts:
    """Make the edges across a face from both blocks' views of it.

    Where either sees two superpixels, the model's strength counts. Where both see one go on, the
    pieces are bound together if one view of it lies within the other. Otherwise they join as
    surely as the views coincide, so that a stray pixel joins nothing.
    """
    open_ = (ours.strength != MASKED) & (theirs.strength != MASKED)
    a, b = (Face(*(array[open_] for array in face)) for face in (ours, theirs))
    views = np.stack([a.strength, b.strength]).astype(np.float64)
    judged = (views >= 0).sum(axis=0)
    strength = np.maximum(views, 0).sum(axis=0) / np.maximum(judged, 1)
    both, weights = judged == 0, np.full(len(strength), weight)
    if both.any():
        u, v = a.superpixel[both].astype(np.int64), b.superpixel[both]
        _, group, shared = np.unique(u << 32 | v, return_inverse=True, return_counts=True)
        claims = [np.bincount(face.superpixel[face.strength < 0]) for face in (a, b)]
        common, seen = shared[group], np.stack([claims[0][u], claims[1][v]])
        likeness = common / np.sqrt(seen.prod(axis=0))
        bound = (likeness >= _ALIKE) | ((common >= _ALIKE * seen.min(axis=0)) & (common >= _STRAY))
        strength[both] = np.where(bound, 0, (1 - likeness) ** 2)
        weights[both] *= np.where(bound, BINDING, 1)
    return Contacts(np.stack([a.piece, b.piece], axis=1), strength, weights)
