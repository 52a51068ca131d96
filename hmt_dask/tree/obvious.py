"""The obvious merges, which all trees of a model share. Most merges are such."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..regions.graph import RegionGraph, contracted, pair_keys
from .classifier import Classifier
from .features import FeatureSet
from .merge_tree import MergeTree, build_tree

DOUBT = 0.05
"""A merge is obvious if 1 - P(merge) is below this."""
_HOPELESS = 0.9
"""From here on, the order of merges matters little: they lie far above any useful cut."""


class ObviousMerges(NamedTuple):
    tree: MergeTree
    """It has a root for each region of `rest`."""
    removed_by: Array
    """For each edge of the whole graph, the merge that removes it, or -1."""
    rest: RegionGraph
    """The graph that these merges leave."""
    rest_edges: Array
    """For each edge that is not removed, the edge of `rest` that it is a part of."""

    @classmethod
    def of(
        cls, graph: RegionGraph, classifier: Classifier, features: FeatureSet
    ) -> "ObviousMerges":
        tree, removed_by, _ = build_tree(graph, classifier, features, lazy_from=0, limit=DOUBT)
        groups = tree.regions(np.ones(len(tree.children), bool)) - 1
        rest, left = contracted(graph, groups), groups[graph.pairs[removed_by < 0]]
        return cls(tree, removed_by, rest, np.searchsorted(pair_keys(rest.pairs), pair_keys(left)))

    def completed(
        self, classifier: Classifier, features: FeatureSet, growth: float
    ) -> tuple[MergeTree, Array]:
        """Merge the rest. Give the whole graph's tree, and the merge that removes each edge."""
        tree, removed_by, _ = build_tree(
            self.rest, classifier, features, growth=growth, lazy_from=_HOPELESS
        )
        first, made = self.tree, len(self.tree.children)
        later = first.leaves + made + np.arange(len(tree.children))
        nodes = np.append(np.flatnonzero(first.parents < 0), later).astype(np.int32)
        children = np.vstack([first.children, nodes[tree.children]])
        whole = MergeTree(first.leaves, children, np.append(first.probability, tree.probability))
        merges = self.removed_by.copy()
        merges[merges < 0] = made + removed_by[self.rest_edges]
        return whole, merges
