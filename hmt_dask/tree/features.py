"""The two sets of merge features."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..regions.graph import RegionGraph
from . import _merge_kernels
from ._feature_kernels import CHANNEL_FEATURES, COLOUR, DISTANCES, SHAPE_FEATURES, SKIPPED

__all__ = ["COLOUR", "DISTANCES", "SKIPPED", "FeatureSet"]

# Places among `_feature_kernels.default_features`.
_BOUNDARY_STRENGTHS, _OVERLAPS = (24, *range(26, 32), 38, 39, 46), (48, 49)


class FeatureSet(NamedTuple):
    """The default features, or with `uses` the paper's."""

    bins: tuple[int, ...]
    """Histogram bins of each channel of the region graph."""
    uses: tuple[int, ...] = ()
    """What the paper's features take from each channel."""

    @property
    def width(self) -> int:
        if self.uses:
            return 9 + 2 * self.uses.count(DISTANCES) + 4 * self.uses.count(COLOUR)
        return SHAPE_FEATURES + CHANNEL_FEATURES * len(self.bins)

    @property
    def trends(self) -> Array:
        """Give -1 for features that can only speak against a merge, 1 for the reverse, else 0."""
        known = np.zeros(self.width, int)
        if not self.uses:
            known[list(_BOUNDARY_STRENGTHS)], known[list(_OVERLAPS)] = -1, 1
        return known

    def for_kernel(self, graph: RegionGraph) -> Array:
        if tuple(graph.bins) != self.bins:
            raise ValueError(f"the graph has channels {graph.bins}, the features need {self.bins}")
        return np.array(self.uses, np.int64)

    def of_edges(self, graph: RegionGraph) -> Array:
        """Describe the merge along each edge between superpixels."""
        out = np.empty((len(graph.pairs), self.width), np.float32)
        _merge_kernels.describe_edges(graph, self.for_kernel(graph), out)
        return out
