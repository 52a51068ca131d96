"""The merge loop, with features and forest inside it."""

from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.jit import helper, kernel
from ..regions import columns as col
from ._feature_kernels import barrier, default_features, paper_features
from ._forest_kernels import BATCH, score
from ._queue_kernels import contract, half_between, put, remove, structures

NEVER = 2.0
"""The score of an edge that may not merge. All others lie in [0, 1]."""


@helper
def _describe(tables: Any, uses: Array, edge: int, u: int, v: int, out: Array) -> Any:
    """Fill in the features of a merge, and return its two areas, the smaller first."""
    a, b = tables.regions[u], tables.regions[v]
    m = col.MOMENTS + 1
    if (a[col.AREA], a[m], a[m + 1]) > (b[col.AREA], b[m], b[m + 1]):
        a, b = b, a
    if uses.size:
        paper_features(a, b, tables.edges[edge], tables.bins, tables.layout, uses, out)
    else:
        default_features(a, b, tables.edges[edge], tables.bins, tables.layout, out)
    return a[col.AREA], b[col.AREA]


@helper
def _put_scored(tables: Any, scorer: Any, heap: Any, owner: Array, edges: Array) -> None:
    """Score some edges, and put each in its place in the heap."""
    forest, uses, min_size, batch = scorer
    for first in range(0, edges.size, BATCH):
        count = min(BATCH, edges.size - first)
        if forest.bias.size:
            for i in range(count):
                edge = edges[first + i]
                u, v = owner[2 * edge], owner[2 * edge + 1]
                sizes = _describe(tables, uses, edge, u, v, batch.features[i])
                batch.sizes[i, 0], batch.sizes[i, 1] = sizes
            score(forest, batch, count)
        for i in range(count):
            edge, areas = edges[first + i], tables.regions[:, col.AREA]
            if forest.bias.size:
                key = 1 - batch.chances[i]
            elif min_size and min(areas[owner[2 * edge]], areas[owner[2 * edge + 1]]) >= min_size:
                key = NEVER
            else:
                key = barrier(tables.edges[edge], tables.layout)
            put(heap, edge, key)


@helper
def _add(row: Array, other: Array) -> None:
    for i in range(row.size):
        row[i] += other[i]


@helper
def _join(row: Array, other: Array, edge: Array, layout: Array) -> None:
    """Add two regions' rows. The edge between them no longer counts towards their totals."""
    _add(row, other)
    row[col.PERIMETER] -= 2 * edge[col.LENGTH]
    row[col.RIM] -= 2 * edge[col.PIXELS]
    row[col.RIM_SUM] -= 2 * edge[col.SUM]
    row[col.FACES] -= 2 * edge[col.FACE]
    end = row.size - np.int64(layout[col.EMBEDDING_LENGTH])
    for back in range(1, np.int64(layout[col.GROUPS]) + 1):
        row[end - back] -= 2 * edge[edge.size - back * col.GROUP_WIDTH + col.HIGH]


@kernel
def merge_all(
    tables: Any, scorer: Any, growth: float, lazy_from: float, limit: float, features: Array
) -> tuple[Array, Array, Array]:
    """Merge the lowest edge until none is left, consuming the region graph `tables`.

    `scorer` holds a classifier, the features' `uses`, a least size, and a batch. With a least size,
    only regions below it merge. Returns each merge's children and score, and the merge that
    removes each edge, or -1. If `features` has rows, each merge's go there.

    Merging stops at the score `limit`. From the score `lazy_from` on, a changed edge is scored
    again only when it comes up, and other regions merge while it waits for a full batch.
    """
    forest, uses, min_size, _ = scorer
    regions, edges, leaves = tables.regions, tables.edges, len(tables.regions)
    heap, graph = structures(tables.pairs, leaves)
    keys, order, place = heap
    owner, after, head, _ = graph
    children, scores = np.empty((leaves, 2), np.int32), np.empty(leaves)
    node, scored_area = np.arange(leaves), regions[:, col.AREA].copy()
    scored_at, moved = np.full(len(edges), leaves), np.empty((leaves, 2), np.int64)
    removed_by, absorber = np.full(len(edges), -1), np.arange(len(edges))
    learned, merges = forest.bias.size > 0, 0
    unscored, waiting = np.arange(len(edges)), len(edges)
    is_lazy = False
    while True:
        if not is_lazy or waiting >= BATCH or not order[-1] or keys[order[0]] >= limit:
            alive = 0
            for i in range(waiting):
                unscored[alive], scored_at[unscored[i]] = unscored[i], leaves + merges
                alive += owner[2 * unscored[i]] >= 0
            _put_scored(tables, scorer, heap, owner, unscored[:alive])
            waiting = 0
            if not order[-1] or keys[order[0]] >= limit:
                break
        edge = order[0]
        u, v = owner[2 * edge], owner[2 * edge + 1]
        if (learned or min_size) and max(node[u], node[v]) >= scored_at[edge]:
            if is_lazy:
                remove(heap, edge)
            unscored[waiting] = edge
            waiting += 1
            continue
        is_lazy |= keys[edge] >= lazy_from
        if len(features):
            _describe(tables, uses, edge, u, v, features[merges])
        children[merges, 0], children[merges, 1] = min(node[u], node[v]), max(node[u], node[v])
        scores[merges], removed_by[edge] = keys[edge], merges
        kept, gone, count = contract(graph, heap, edge, moved)
        _join(regions[kept], regions[gone], edges[edge], tables.layout)
        node[kept] = leaves + merges
        merges += 1
        has_grown = regions[kept, col.AREA] > (1 + growth) * scored_area[kept]
        whole = learned and has_grown and not is_lazy
        for i in range(count):
            edge, twin = moved[i, 0], moved[i, 1]
            if twin >= 0:
                _add(edges[twin], edges[edge])
                absorber[edge] = twin
                if is_lazy and place[twin] >= 0 and keys[edge] < keys[twin]:
                    put(heap, twin, keys[edge])
                edge = twin
            if not (whole or is_lazy) and (learned or twin >= 0):
                unscored[waiting] = edge
                waiting += 1
        if whole:
            scored_area[kept] = regions[kept, col.AREA]
            half_between(graph, kept, gone)  # finds nothing, and so unlinks all dead halves
            half = head[kept]
            while half >= 0:
                unscored[waiting] = half >> 1
                waiting += 1
                half = after[half]
    for edge in range(len(edges)):
        last = edge
        while absorber[last] != last:
            last = absorber[last]
        removed_by[edge] = removed_by[last]
    return children[:merges], scores[:merges], removed_by


@kernel
def describe_edges(tables: Any, uses: Array, features: Array) -> None:
    for edge in range(len(features)):
        u, v = np.int64(tables.pairs[edge, 0]), np.int64(tables.pairs[edge, 1])
        _describe(tables, uses, edge, u, v, features[edge])
