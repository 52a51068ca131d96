"""The region graph. Its statistics are sums, so that a merge adds two rows."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, plain
from . import _graph_kernels as kernels
from . import columns as col

_FACE_WEIGHT = 0.2


class RegionGraph(NamedTuple):
    """Superpixel k + 1 is region k. Edges are sorted pairs, the lower region first."""

    pairs: Array
    """(E, 2) int32."""
    edges: Array
    """(E, columns) float32."""
    regions: Array
    """(N, columns) float64."""
    bins: Array
    """Histogram bins of each channel, int64."""
    layout: Array
    """Bins of the boundary histogram, the image's area, and its diagonal; float64."""

    @property
    def weights(self) -> Array:
        """The size of each contact."""
        return self.edges[:, col.LENGTH].astype(np.float64) + _FACE_WEIGHT * self.edges[:, col.FACE]

    def within_slices(self) -> "RegionGraph":
        """Drop the edges that only join two slices of a layered graph."""
        within = self.edges[:, col.LENGTH] > 0
        return self._replace(pairs=self.pairs[within], edges=self.edges[within])


def crack_weight(axis: int, geometry: str) -> float:
    """Weigh one crack. Between thick slices it is a smaller surface than within one."""
    return _FACE_WEIGHT if geometry != "isotropic" and axis == 0 else 1.0


def contacts(labels: Array) -> tuple[Array, Array]:
    """Return sorted pairs of touching regions, and cracks as (flat pixel, axis, edge)."""
    pairs, cracks = kernels.contacts(plain(labels, np.int32), int(labels.max()))
    order = np.argsort(pair_keys(pairs))
    cracks[:, 2] = np.argsort(order)[cracks[:, 2]]
    return plain(pairs[order] - 1, np.int32), plain(cracks, np.int32)


def pair_keys(pairs: Array) -> Array:
    """Give each pair of regions one number, whichever comes first."""
    a, b = pairs.astype(np.int64).T
    return np.minimum(a, b) << 32 | np.maximum(a, b)


def build_graph(
    labels: Array,
    boundaries: Array,
    channels: Array | None = None,
    bins: tuple[int, ...] = (),
    boundary_bins: int = 32,
    layered: bool = False,
) -> RegionGraph:
    """Sum a uint8 map (Z, Y, X) and uint8 `channels` (C, Z, Y, X) over superpixels from 1.

    The first channel is also summed along boundaries. With `layered`, contacts between slices
    go to the FACE columns.
    """
    labels, boundaries = plain(labels, np.int32), plain(boundaries, np.uint8)
    channels = plain(boundaries[None] if channels is None else channels, np.uint8)
    if not labels.shape == boundaries.shape == channels.shape[1:] or len(channels) < len(bins):
        raise ValueError(f"{labels.shape=}, {boundaries.shape=} and {channels.shape=} differ")
    pairs, cracks = contacts(labels)
    sizes = np.array(bins, np.int64)
    regions = np.zeros((labels.max() + 1, col.CHANNELS + (sizes + 2).sum()))
    kernels.region_sums(labels, channels, sizes, regions)
    regions = regions[1:]
    edges = np.zeros((len(pairs), col.HISTOGRAM + boundary_bins), np.float32)
    kernels.edge_sums(labels, cracks, boundaries.ravel(), channels[0].ravel(), layered, edges)
    for total, column in (
        (col.PERIMETER, col.LENGTH),
        (col.RIM, col.PIXELS),
        (col.RIM_SUM, col.SUM),
        (col.FACES, col.FACE),
    ):
        regions[:, total] = np.bincount(pairs.ravel(), edges[:, column].repeat(2), len(regions))
    if layered:
        face, (a, b) = edges[:, col.FACE], regions[pairs.T, col.AREA]
        edges[:, col.FACE_IOU] = face * face / np.maximum(a + b - face, face)
        edges[:, col.FACE_SHARE] = face * face / np.maximum(np.minimum(a, b), face)
    layout = np.array([boundary_bins, labels.size, np.hypot(*labels.shape[1:])])
    return RegionGraph(pairs, edges, regions, sizes, layout)
