"""Segmenting one block from its window, and joining blocks across their faces.

The model sees the whole window, and so judges every contact of the core in context. The core's
pieces of superpixels are then linked as far as that is possible without the neighbours.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..regions.graph import contacts, crack_weight, pair_keys
from ..regions.labels import components
from ..tree.hierarchy import Contacts, Hierarchy, link
from .contours import THRESHOLD, accumulate, hierarchy_of, overlap_rule
from .recipe import Recipe
from .trained import Trained
from .window import Window

_STRAY = 8
"""Fewer pixels than this on a face may come from rounding."""
_BINDING = 1e9
"""A weight that no boundary outweighs."""


class Face(NamedTuple):
    """The outermost layer of a core, pixel by pixel, as the block's own window sees it."""

    piece: Array
    superpixel: Array
    strength: Array
    """Of the crack to the pixel beyond: -1 if the superpixel goes on, -2 if either is masked."""


class Block(NamedTuple):
    """Pieces are numbered from 1, so that those which join last come first."""

    pieces: Array
    boundaries: Array
    hierarchy: Hierarchy
    waiting: Contacts
    """The edges that only linking with the neighbours can settle."""
    faces: dict[tuple[int, int], Face]
    """By axis and side (0 or 1), wherever the window goes on."""


def _judge(trained: Trained, window: Window, boundaries: Array) -> tuple[Array, Contacts]:
    recipe = trained.recipe
    superpixels = recipe.superpixels(window, boundaries)
    graph = recipe.graph(window, boundaries, superpixels)
    if recipe.geometry != "2d" or len(superpixels) == 1:
        strength = accumulate(recipe, graph, trained.lineages)[1]
        return superpixels, Contacts(graph.pairs + 1, strength, graph.weights)
    graph = graph.within_slices()
    strength = accumulate(recipe, graph, trained.lineages)[1]
    hierarchy = hierarchy_of(graph, strength, recipe.options.linkage)
    segments = hierarchy.regions(np.arange(len(graph.regions) + 1), THRESHOLD).astype(np.int64)
    between = overlap_rule(superpixels, segments)
    return superpixels, Contacts.join([Contacts(graph.pairs + 1, strength, graph.weights), between])


def _look_up(judged: Contacts, a: Array, b: Array) -> Array:
    """Give the strength of the edges between superpixels, with `Face`'s marks."""
    strength = np.where((a > 0) & (b > 0), -1.0, -2.0)
    real = (a != b) & (strength == -1)
    keys = pair_keys(judged.pairs)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys[order], pair_keys(np.stack([a[real], b[real]], axis=1)))]
    strength[real] = judged.strength[rows]
    return strength


def _crop(
    recipe: Recipe, superpixels: Array, judged: Contacts, core: tuple[slice, ...]
) -> tuple[Array, Contacts, dict[tuple[int, int], Face]]:
    inner = superpixels[core]
    pieces = components(inner)
    whole = np.zeros(pieces.max() + 1, np.int32)
    whole[pieces] = inner
    pairs, cracks = contacts(pieces)
    per_axis = np.array([crack_weight(axis, recipe.geometry) for axis in range(3)])
    weight = np.bincount(cracks[:, 2], per_axis[cracks[:, 1]], len(pairs))
    edges = Contacts(pairs + 1, _look_up(judged, *whole[pairs.T + 1]), weight)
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


def segment_block(trained: Trained, window: Window, core: tuple[slice, ...]) -> Block:
    """Segment the `core` of a window. A 2D model joins slices by the overlap rule."""
    recipe = trained.recipe
    window = window.without_blanks()
    boundaries = recipe.boundaries(window)
    pieces, edges = _judge(trained, window, boundaries)
    faces: dict[tuple[int, int], Face] = {}
    if pieces[core].shape != pieces.shape:
        pieces, edges, faces = _crop(recipe, pieces, edges, core)
    frozen = np.concatenate([np.empty(0, int), *(f.piece[f.strength > -2] for f in faces.values())])
    steps, waiting = link(edges, recipe.options.linkage, frozen)
    # Numbering by falling height makes the ids of a whole image consecutive at every threshold.
    height = np.full(pieces.max() + 1, np.inf)
    height[steps.ids] = steps.height
    rank = np.argsort(np.argsort(-height, kind="stable")).astype(np.int32)
    return Block(
        rank.take(pieces),
        boundaries[core],
        Hierarchy.of(rank[steps.ids], rank[steps.into], steps.height),
        waiting._replace(pairs=rank[waiting.pairs]),
        {where: face._replace(piece=rank[face.piece]) for where, face in faces.items()},
    )


def seam(ours: Face, theirs: Face, weight: float) -> Contacts:
    """Make the edges across a face from both blocks' views of it.

    Where either sees two superpixels, the model's strength counts. Where both see one go on, the
    pieces are bound together if one view of it lies within the other. Otherwise they join as
    surely as the views coincide, so that a stray pixel joins nothing.
    """
    open_ = (ours.strength > -2) & (theirs.strength > -2)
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
        bound = (likeness >= 0.9) | ((common >= 0.9 * seen.min(axis=0)) & (common >= _STRAY))
        strength[both] = np.where(bound, 0, (1 - likeness) ** 2)
        weights[both] *= np.where(bound, _BINDING, 1)
    return Contacts(np.stack([a.piece, b.piece], axis=1), strength, weights)
