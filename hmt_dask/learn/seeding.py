"""Choosing a watershed by the score that a perfect merger would reach on its superpixels."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..metrics.overlap import Overlap
from ..metrics.scores import MERGE, SPLIT, compare
from ..options import Options
from ..regions.superpixels import Watershed
from .recipe import Recipe
from .window import Window

_COST = 0.1
"""The share by which twice the work must lower the VI."""
_PIXELS = 500
"""Pixels that take about as much work as one superpixel."""
_SLACK = 0.05
"""Bits that merging adds anyway, below which gains hardly count."""


def candidates(options: Options) -> list[Watershed]:
    if options.watershed == "minima":
        return [Watershed("minima", options.water_level, 0.0)]
    found = [Watershed("distance", cut, 1.5) for cut in (0.2, 0.5)]
    if options.watershed == "auto":
        found += [Watershed("minima", options.water_level, sigma) for sigma in (0.5, 1.0, 2.0)]
    return found


def perfect_score(overlap: Overlap) -> Array:
    """Score giving each superpixel to the true region that fills most of it."""
    regions, owners = overlap.majority()
    return compare(overlap._replace(region=owners[np.searchsorted(regions, overlap.region)]))


def trial(recipe: Recipe, window: Window, boundaries: Array, truths: Array) -> list[float]:
    """Give each candidate's cost on one window; the lowest sum over windows wins."""
    costs = []
    for how in candidates(recipe.options):
        superpixels = replace(recipe, watershed=how).superpixels(window, boundaries)
        scores = [perfect_score(Overlap.between(superpixels, t)) for t in truths if t.any()]
        vi = np.mean([s[SPLIT] + s[MERGE] for s in scores]) if scores else 0.0
        work = 1 + _PIXELS * superpixels.max() / superpixels.size
        costs.append(np.log(vi + _SLACK) + _COST * np.log2(work))
    return [float(cost) for cost in costs]
