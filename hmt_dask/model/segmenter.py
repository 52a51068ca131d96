"""All that a model holds, and the one path from pixels to the strength of each contour."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..detectors.protocol import Prediction
from ..tree.classifier import Classifier
from ..tree.hierarchy import THRESHOLD, Contacts, link
from ..tree.merge_tree import MergeTree
from .contours import accumulate, overlap_rule
from .graph_maker import GraphMaker
from .pixels import Pixels


class MapStatistics(NamedTuple):
    """What the user's boundary maps were like in training."""

    dark: bool
    """Whether they were dark on boundaries."""
    mean: float


class Contours(NamedTuple):
    """A block's superpixels, and how strong the contour between each two of them is."""

    boundaries: Array
    superpixels: Array
    edges: Contacts
    """Linking these gives the hierarchy."""
    tree: MergeTree
    """That of the last iteration."""


@dataclass(frozen=True, eq=False)
class Segmenter:
    """The contents of a `Model`."""

    maker: GraphMaker = field(default_factory=GraphMaker)
    classifiers: tuple[tuple[Classifier, ...], ...] = ()
    """For each level of detail, the classifier of each iteration. None if it is untrained."""
    training_maps: MapStatistics | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    """How it was trained; nothing here changes a segmentation."""
    name: str = "a model in memory"
    """What messages call it."""

    def changed(self, **changes: Any) -> "Segmenter":
        """Give a copy with other fields of its `GraphMaker`."""
        return replace(self, maker=replace(self.maker, **changes))

    def contours(self, pixels: Pixels, prediction: Prediction | None = None) -> Contours:
        """Run the model on a block. A 2D model joins slices by the overlap rule."""
        maker = self.maker
        boundaries, superpixels, graph = maker.divide(pixels, prediction)
        tree, strength = accumulate(maker, graph, self.classifiers)
        edges = Contacts(graph.pairs + 1, strength, graph.weights)
        if not maker.geometry.is_volume and len(superpixels) > 1:
            hierarchy = link(edges, maker.options.linkage)[0]
            segments = hierarchy.regions(np.arange(len(graph.regions) + 1), THRESHOLD)
            edges = Contacts.join([edges, overlap_rule(superpixels, segments.astype(np.int64))])
        return Contours(boundaries, superpixels, edges, tree)
