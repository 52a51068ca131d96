"""waterz, the mutex watershed and elf's multicut on our own maps of a volume, on one thread.

Each function yields every setting that is tried: its name, its labels, and a function that gives
the CPU seconds which that setting takes by itself, from the maps to labels in memory.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from hmt_dask.detectors.protocol import Prediction
from hmt_dask.regions.maps import offset_pairs
from hmt_dask.regions.superpixels import flood_from

Runs = Iterator[tuple[str, np.ndarray, Callable[[], float]]]
NEAREST = [(-1, 0, 0), (0, -1, 0), (0, 0, -1)]
_QUANTILE = "OneMinus<HistogramQuantileAffinity<RegionGraphType,{},ScoreValue,256,false>>"
SCORINGS = {
    "mean": "OneMinus<MeanAffinity<RegionGraphType,ScoreValue>>",
    "median": _QUANTILE.format(50),
    "75th percentile": _QUANTILE.format(75),
}


def from_boundaries(boundaries: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    out, (here, there) = (
        np.zeros(boundaries.shape, np.float32),
        offset_pairs(boundaries.shape, offset),
    )
    out[here] = 1 - np.maximum(boundaries[here], boundaries[there]) / np.float32(255)
    return out


def nearest_affinities(maps: Prediction) -> np.ndarray:
    """Take the net's own affinity where it has one at that offset, and else the boundary map's."""
    out = np.stack([from_boundaries(maps.boundaries, offset) for offset in NEAREST])
    values, offsets, step = maps.affinities
    if NEAREST[0] in offsets:
        full = values[offsets.index(NEAREST[0])].repeat(step, 1).repeat(step, 2)
        out[0, 1:] = full[1:, : out.shape[2], : out.shape[3]] / np.float32(255)
    return out


def waterz_runs(maps: Prediction, superpixels: np.ndarray | None) -> Runs:
    """Without `superpixels`, it makes its own."""
    import waterz

    affinities, cuts = nearest_affinities(maps), [k / 20 for k in range(3, 18)]

    def run(function: str, cuts: list[float]) -> Iterator[np.ndarray]:
        fragments = None if superpixels is None else superpixels.astype(np.uint64)
        return waterz.agglomerate(affinities, cuts, fragments=fragments, scoring_function=function)

    def seconds(function: str, cut: float) -> float:
        start = time.process_time()
        next(run(function, [cut]))
        return time.process_time() - start

    for scoring, function in SCORINGS.items():
        for cut, labels in zip(cuts, run(function, cuts), strict=True):
            yield f"{scoring}, {cut:g}", labels, functools.partial(seconds, function, cut)


def mutex_runs(maps: Prediction, layered: bool) -> Runs:
    """Run at the affinities' own resolution. Small segments are then regrown from their sides."""
    import mwatershed

    values, offsets, step = maps.affinities
    coarse = maps.boundaries[:, ::step, ::step]
    near = [from_boundaries(coarse, offset) for offset in NEAREST[layered:]]
    stack = np.concatenate([near, values / 255.0])
    steps = [*NEAREST[layered:], *((z, y // step, x // step) for z, y, x in offsets)]
    far = np.array([sum(map(abs, offset)) > 1 for offset in steps])
    strides = [(1, 3, 3) if is_far else (1, 1, 1) for is_far in far]
    for bias in (0.3, 0.5, 0.7):
        start, signed = time.process_time(), stack - bias
        signed[far] = np.minimum(signed[far], 0)  # far pairs only repel, as in the method's paper
        labels = mwatershed.agglom(signed, [list(offset) for offset in steps], strides=strides)
        labels = np.unique(labels, return_inverse=True)[1].reshape(coarse.shape) + 1
        spent = time.process_time() - start
        for least in (100, 1000):
            start = time.process_time()
            seeds = np.zeros(maps.boundaries.shape, np.int32)
            kept = (np.bincount(labels.ravel())[labels] >= least) & (coarse < 128)
            seeds[:, ::step, ::step] = labels * kept
            grown = flood_from(seeds, maps.boundaries, not layered)
            seconds = spent + time.process_time() - start
            yield f"bias {bias}, at least {least} voxels", grown, functools.partial(float, seconds)


def multicut_runs(maps: Prediction, superpixels: np.ndarray) -> Runs:
    """Cut on mean affinities between our superpixels, by Kernighan-Lin."""
    from elf.segmentation import features, multicut

    superpixels, affinities = superpixels.astype(np.uint32), 1 - nearest_affinities(maps)
    start = time.process_time()
    rag = features.compute_rag(superpixels, n_threads=1)
    offsets = [list(offset) for offset in NEAREST]
    rows = features.compute_affinity_features(rag, superpixels, affinities, offsets, n_threads=1)
    spent = time.process_time() - start
    for weighting, beta in itertools.product((None, "all"), (0.3, 0.4, 0.5, 0.6, 0.7)):
        start = time.process_time()
        costs = multicut.compute_edge_costs(
            rows[:, 0], rows[:, -1], beta=beta, weighting_scheme=weighting
        )
        labels = multicut.multicut_kernighan_lin(rag, costs)[superpixels]
        seconds = functools.partial(float, spent + time.process_time() - start)
        yield f"beta {beta}, {'weighted' if weighting else 'unweighted'}", labels, seconds
