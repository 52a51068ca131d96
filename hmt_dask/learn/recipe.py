"""From pixels to a region graph: the part of a model that comes before its forests."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, to_byte
from ..options import Options
from ..regions.filters import gaussian
from ..regions.graph import RegionGraph, build_graph
from ..regions.superpixels import Watershed, adopt, watershed
from ..tree.features import FeatureSet
from ..tree.merge_tree import premerge
from .channels import channel_planes, feature_set, with_contour_map
from .network import Network
from .perceptron import Perceptrons
from .window import Window

GEOMETRIES = ("2d", "anisotropic", "isotropic")


def _gradient(image: Array) -> Array:
    """Stand in for a detector when there is neither a model nor a map."""
    smooth = np.pad([gaussian(plane, 1.5) for plane in image], ((0, 0), (1, 1), (1, 1)), "edge")
    dy, dx = smooth[:, 2:, 1:-1] - smooth[:, :-2, 1:-1], smooth[:, 1:-1, 2:] - smooth[:, 1:-1, :-2]
    return np.tanh(1.5 * np.sqrt((dy * dy + dx * dx).mean(axis=0)))


@dataclass(frozen=True, eq=False)
class Recipe:
    options: Options = field(default_factory=Options)
    image_channels: int = 1
    channel_names: tuple[str, ...] = ()
    geometry: str = "2d"
    detector: Network | Perceptrons | None = None
    watershed: Watershed = field(default_factory=Watershed)
    dictionaries: tuple[Array, ...] = ()

    @property
    def features(self) -> FeatureSet:
        return feature_set(self.options.features, self.image_channels, len(self.channel_names))

    @property
    def layered(self) -> bool:
        """Whether contacts between slices are of another kind than those within one."""
        return self.geometry != "isotropic"

    def boundaries(self, window: Window) -> Array:
        """Give the window's own uint8 boundary map, or else detect one, slice by slice."""
        if window.boundaries is not None:
            return window.boundaries
        detect = self.detector or _gradient
        return np.stack([to_byte(detect(image)) for image in window.image.swapaxes(0, 1)])

    def superpixels(self, window: Window, boundaries: Array) -> Array:
        if window.superpixels is None:
            labels = watershed(boundaries, window.inside, self.watershed, not self.layered)
        else:
            labels = adopt(window.superpixels, boundaries, window.inside, self.geometry != "2d")
        size, bins = self.options.min_size, self.options.boundary_bins
        return premerge(labels, boundaries, size, not self.layered, bins)

    def graph(self, window: Window, boundaries: Array, superpixels: Array) -> RegionGraph:
        planes = channel_planes(window, boundaries, self.dictionaries)
        bins = self.options.boundary_bins
        graph = build_graph(superpixels, boundaries, planes, self.features.bins, bins, self.layered)
        return with_contour_map(graph) if self.dictionaries else graph
