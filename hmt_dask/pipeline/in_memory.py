"""One image, segmented in this process with nothing stored."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._display import Table
from ..errors import InputError
from ..learn.contours import THRESHOLD, accumulate, hierarchy_of
from ..regions.labels import crack_map
from ..store import files
from ..store.plane import ALL
from ..store.result import check_threshold
from ..tree.hierarchy import Hierarchy
from ..tree.merge_tree import MergeTree
from .cluster import running
from .inputs import Hints, Inputs, read_plane
from .model import Model, adapt, check_sources, choose
from .windows import assemble


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation(Table):
    """What `segment_image` found. All images have shape (H, W)."""

    boundaries: Array
    """The boundary map, float32 in [0, 1]."""
    superpixels: Array
    """Ids from 1; 0 where masked. Superpixel k + 1 is leaf k of `tree`."""
    tree: MergeTree
    """The merge tree of the model's last iteration."""
    _hierarchy: Hierarchy = field(repr=False)

    @functools.cached_property
    def labels(self) -> Array:
        """The default segmentation."""
        return self.cut(THRESHOLD)

    @functools.cached_property
    def contours(self) -> Array:
        """The contour map, float32 in [0, 1], drawn on the pixels on both sides of each contour."""
        return crack_map(self._hierarchy.cracks(self.superpixels))

    def cut(self, threshold: float) -> Array:
        """Join regions where the contour strength is at most `threshold`; ids run from 1."""
        check_threshold(threshold)
        regions = self._hierarchy.regions(np.arange(self.tree.leaves + 1), threshold)
        return np.unique(regions, return_inverse=True)[1].astype(np.uint32)[self.superpixels]

    def paint(self, merged: Array) -> Array:
        """Make the label image of a choice of `tree`'s merges, such as `tree.infer()`."""
        return np.append(0, self.tree.regions(merged)).astype(np.uint32)[self.superpixels]

    def _rows(self) -> dict[str, str]:
        return {
            "Segmentation": " x ".join(map(str, self.superpixels.shape)),
            "Superpixels": str(self.tree.leaves),
            "Regions": f"{self.labels.max()} at threshold {THRESHOLD}",
        }


def segment_image(
    image: Any,
    model: Model | files.PathLike | None = None,
    *,
    boundaries: Any = None,
    superpixels: Any = None,
    mask: Any = None,
    channels: Mapping[str, Any] | None = None,
    **options: Any,
) -> Segmentation:
    """Segment one image, (H, W) or (H, W, 3), without a cluster.

    The maps, the options for reading them, and those that change a model are as for `segment`.
    """
    hints, changes = Hints.split(options)
    others = {"boundaries": boundaries, "superpixels": superpixels, "mask": mask}
    inputs, model = Inputs.open(image, others, channels, None, hints), choose(model, changes)
    if len(inputs.slices) > 1 or model._trained.recipe.geometry != "2d":
        raise InputError("segment_image takes one image and a 2D model: use segment for stacks.")
    check_sources(model, inputs)
    with running("segment", 0, None) as runner:
        trained, reading = adapt(model, inputs, *inputs.settle(runner))
    pixels = {
        plane: read_plane(source, plane, ALL, ALL)
        for plane, source in zip(inputs.slices[0].values(), inputs.sources.values(), strict=True)
    }
    window, recipe = assemble([inputs.slices[0]], reading, pixels.__getitem__), trained.recipe
    detected = recipe.boundaries(window)
    leaves = recipe.superpixels(window, detected)
    graph = recipe.graph(window, detected, leaves)
    tree, strength = accumulate(recipe, graph, trained.lineages)
    hierarchy = hierarchy_of(graph, strength, recipe.options.linkage)
    return Segmentation(detected[0] / np.float32(255), leaves[0], tree, hierarchy)
