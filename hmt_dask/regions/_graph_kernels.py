"""Sums over the pixels of regions and of the contacts between them. Regions count from 1."""

import numpy as np

from .._arrays import Array
from .._jit import helper, kernel
from . import columns as col


@helper
def _edge(head: Array, links: Array, count: int, a: int, b: int) -> int:
    """Find the edge of two regions among `links` (low, high, next), or add it as `count`."""
    low, high = min(a, b), max(a, b)
    edge = head[high]  # the later region has few earlier neighbours
    while edge >= 0 and links[edge, 0] != low:
        edge = links[edge, 2]
    if edge < 0:
        edge = count
        links[edge, 0], links[edge, 1], links[edge, 2] = low, high, head[high]
        head[high] = edge
    return edge


@kernel
def contacts(labels: Array, regions: int) -> tuple[Array, Array]:
    """List the edges (E, 2) and the cracks (pixel, axis, edge) between differing labels."""
    depth, height, width = labels.shape
    flat, total = labels.reshape(-1), 0
    for step in (height * width, width, 1):
        left, right = flat[: flat.size - step], flat[step:]
        for i in range(left.size):
            total += left[i] != right[i]
    cracks, links = np.empty((total, 3), np.int32), np.empty((total, 3), np.int32)
    head, spots = np.full(regions + 1, -1, np.int32), np.empty(width + 1, np.int32)
    found = edges = np.int64(0)
    for z in range(depth):
        for y in range(height):
            row = labels[z, y]
            for axis in range(3):
                if (axis == 0 and z + 1 == depth) or (axis == 1 and y + 1 == height):
                    continue
                other = row[1:] if axis == 2 else labels[z + (axis == 0), y + (axis == 1)]
                count = np.uint64(0)
                for x in range(other.size):  # without a branch, which would mispredict
                    spots[count] = x
                    count += np.uint64(row[x] != other[x])
                for x in spots[:count]:
                    if row[x] and other[x]:
                        edge = _edge(head, links, edges, row[x], other[x])
                        edges += edge == edges
                        cracks[found, 0] = (z * height + y) * width + x
                        cracks[found, 1], cracks[found, 2] = axis, edge
                        found += 1
    return links[:edges, :2].copy(), cracks[:found]


@helper
def _counted(labels: Array, pixel: int, near: int, first_axis: int) -> bool:
    """Tell whether `pixel` meets the region of `near` in an earlier direction too."""
    flat, stride = labels.flat, 1
    for axis in range(2, first_axis - 1, -1):
        size = labels.shape[axis]
        for side in (-1, 1):
            other = pixel + side * stride
            if other == near:
                return False
            if 0 <= other < labels.size and flat[other] == flat[near]:  # noqa: SIM102
                if 0 <= pixel // stride % size + side < size:
                    return True
        stride *= size
    return False


@kernel
def edge_sums(
    labels: Array, cracks: Array, boundaries: Array, grey: Array, layered: bool, out: Array
) -> None:
    """Fill the edge table."""
    strides = (labels.shape[1] * labels.shape[2], labels.shape[2], 1)
    bins = out.shape[1] - col.HISTOGRAM
    for i in range(len(cracks)):
        p, axis, row = np.int64(cracks[i, 0]), cracks[i, 1], out[cracks[i, 2]]
        q = p + strides[axis]
        if layered and axis == 0:
            row[col.FACE] += 1
            row[col.FACE_SUM] += max(boundaries[p], boundaries[q]) / 255
            row[col.FACE_STEP] += abs(np.int64(grey[p]) - np.int64(grey[q])) / 255
            continue
        row[col.LENGTH] += 1
        for pixel, near in ((p, q), (q, p)):
            if not _counted(labels, pixel, near, np.int64(layered)):
                value = boundaries[pixel] / 255
                row[col.PIXELS] += 1
                row[col.SUM] += value
                row[col.SQUARES] += value * value
                row[col.GREY] += grey[pixel] / 255
                row[col.HISTOGRAM + (boundaries[pixel] * bins >> 8)] += 1


@kernel
def region_sums(labels: Array, channels: Array, bins: Array, out: Array) -> None:
    """Fill area, frame, moments and channel sums of the region table, run by run."""
    ends = np.empty(labels.shape[2] + 1, np.int64)
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            line, runs = labels[z, y], np.uint64(0)
            for x in range(1, line.size):
                ends[runs] = x
                runs += np.uint64(line[x] != line[x - 1])
            ends[runs] = line.size
            start = 0
            for stop in ends[: np.int64(runs) + 1]:
                row, n, middle = out[line[start]], stop - start, (start + stop - 1) / 2
                row[col.AREA] += n
                row[col.FRAME] += (start == 0) + (stop == line.size)
                row[col.FRAME] += n * ((y == 0) + (y == labels.shape[1] - 1))
                row[col.MOMENTS] += n * z
                row[col.MOMENTS + 1] += n * y
                row[col.MOMENTS + 2] += n * middle
                row[col.MOMENTS + 3] += n * z * z
                row[col.MOMENTS + 4] += n * y * y
                row[col.MOMENTS + 5] += n * (middle * middle + (n * n - 1) / 12)
                row[col.MOMENTS + 6] += n * z * y
                row[col.MOMENTS + 7] += n * z * middle
                row[col.MOMENTS + 8] += n * y * middle
                column = col.CHANNELS
                for c in range(bins.size):
                    _add_run(channels[c, z, y, start:stop], bins[c], row[column:])
                    column += 2 + bins[c]
                start = stop


@helper
def _add_run(values: Array, bins: int, row: Array) -> None:
    total = squares = 0
    for i in range(values.size):
        value = np.int64(values[i])
        total += value
        squares += value * value
        row[np.uint64(2 + (value * bins >> 8))] += 1
    row[0] += total
    row[1] += squares


@helper
def _find_edge(starts: Array, pairs: Array, a: int, b: int) -> int:
    """Find the edge of two superpixels, or -1. Those of region k start at row `starts[k]`."""
    low, high = min(a, b) - 1, max(a, b) - 1
    first, last = starts[low], starts[low + 1]
    while first < last:
        middle = (first + last) >> 1
        if pairs[middle, 1] < high:
            first = middle + 1
        else:
            last = middle
    return first if first < starts[low + 1] and pairs[first, 1] == high else -1


@kernel
def affinity_sums(
    labels: Array, values: Array, step: int, offset: Array, starts: Array, pairs: Array, out: Array
) -> Array:
    """Add one offset's affinities to the columns `out` of the edges that they span.

    Returns the votes above one half between superpixels that have no edge, as rows (a, b, count).
    """
    depth, height, width = labels.shape
    unlisted, count = np.empty((values.size, 3), np.int32), 0
    dz, dy, dx = offset[0], offset[1], offset[2]
    for z in range(max(0, -dz), min(depth, depth - dz)):
        for y in range(-(-max(0, -dy) // step), -(-min(height, height - dy) // step)):
            here, there, line = labels[z, y * step], labels[z + dz, y * step + dy], values[z, y]
            last_a = last_b = edge = np.int64(-1)
            for x in range(-(-max(0, -dx) // step), -(-min(width, width - dx) // step)):
                a, b = np.int64(here[x * step]), np.int64(there[x * step + dx])
                if a == b or a == 0 or b == 0:
                    continue
                if a != last_a or b != last_b:
                    last_a, last_b, edge = a, b, _find_edge(starts, pairs, a, b)
                if edge >= 0:
                    out[edge, col.VOTES] += 1
                    out[edge, col.VOTE_SUM] += line[x] / 255
                    out[edge, col.HIGH] += line[x] > 127
                    out[edge, col.VOTE_HISTOGRAM + (line[x] * col.VOTE_BINS >> 8)] += 1
                elif line[x] > 127:
                    if count == 0 or unlisted[count - 1, 0] != a or unlisted[count - 1, 1] != b:
                        unlisted[count, 0], unlisted[count, 1], unlisted[count, 2] = a, b, 0
                        count += 1
                    unlisted[count - 1, 2] += 1
    return unlisted[:count].copy()


@kernel
def embedding_sums(labels: Array, values: Array, step: int, out: Array) -> None:
    """Sum the vectors `values` over each region's voxels, run by run within each vector's cell."""
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            line, start = labels[z, y], 0
            for x in range(1, line.size + 1):
                if x == line.size or x % step == 0 or line[x] != line[start]:
                    for k in range(len(values)):
                        value = values[k, z, y // step, start // step] / 127.5 - 1
                        out[line[start], k] += (x - start) * value
                    start = x
