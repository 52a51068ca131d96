"""Watersheds and connected components."""

import numpy as np

from .._arrays import Array
from .._jit import helper, kernel


@helper
def _find(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@helper
def _unite(parent: Array, a: int, b: int) -> None:
    a, b = _find(parent, np.int64(a)), _find(parent, np.int64(b))
    parent[max(a, b)] = min(a, b)


@kernel
def components(ids: Array, across: bool) -> Array:
    """Number the connected parts of equal non-zero ids (Z, Y, X) from 1, in scan order."""
    out = np.empty(ids.shape, np.int32)
    parent = np.empty(ids.size + 1, np.int32)
    parent[0] = runs = 0
    for z in range(ids.shape[0]):
        for y in range(ids.shape[1]):
            row, line = ids[z, y], out[z, y]
            for x in range(row.size):
                if row[x] and (x == 0 or row[x] != row[x - 1]):
                    runs += 1
                    parent[runs] = runs
                line[x] = runs if row[x] else 0
            for dz, dy in ((0, 1), (1, 0)):
                if y < dy or z < dz or (dz and not across):
                    continue
                other, above, seen, seen_above = ids[z - dz, y - dy], out[z - dz, y - dy], 0, 0
                for x in range(row.size):
                    if (line[x] != seen or above[x] != seen_above) and row[x] == other[x]:
                        seen, seen_above = line[x], above[x]
                        _unite(parent, np.int64(seen), np.int64(seen_above))
    count = 0
    for run in range(1, runs + 1):
        count += parent[run] == run
        parent[run] = count if parent[run] == run else parent[parent[run]]
    flat = out.reshape(-1)
    for pixel in range(flat.size):
        flat[pixel] = parent[flat[pixel]]
    return out


@kernel
def flood(relief: Array, labels: Array, steps: Array) -> None:
    """Grow positive labels into zeros, lowest level first, then first come first served.

    The arrays are flat, with a frame of -1 in `labels`. One linked list per level is the queue.
    """
    first, last = np.full(256, -1, np.int32), np.full(256, -1, np.int32)
    after = np.full(labels.size, -1, np.int32)
    for pixel in range(labels.size):
        if labels[pixel] > 0:
            _enqueue(first, last, after, pixel, np.int64(relief[pixel]))
    for level in range(256):
        pixel = np.int64(first[level])
        while pixel >= 0:
            label = labels[pixel]
            for k in range(steps.size):
                near = np.uint64(pixel + steps[k])
                if labels[near] == 0:
                    labels[near] = label
                    _enqueue(first, last, after, np.int64(near), max(level, relief[near]))
            pixel = np.int64(after[pixel])


@helper
def _enqueue(first: Array, last: Array, after: Array, pixel: int, level: int) -> None:
    if last[level] < 0:
        first[level] = pixel
    else:
        after[np.uint32(last[level])] = pixel
    last[level] = pixel


@kernel
def seed_minima(relief: Array, labels: Array, steps: Array, depth: float) -> None:
    """Put a seed in each minimum that lies more than `depth` below its way to a lower one."""
    start = np.zeros(257, np.int64)
    for pixel in range(relief.size):
        start[relief[pixel] + 1] += labels[pixel] == 0
    start = np.cumsum(start)
    order = np.empty(start[256], np.int32)
    for pixel in range(relief.size):
        if labels[pixel] == 0:
            order[start[relief[pixel]]] = pixel
            start[relief[pixel]] += 1
    parent, seeds = np.full(relief.size, -1, np.int32), 0
    for pixel in order:
        low = np.int64(pixel)
        parent[pixel] = pixel
        for step in steps:
            if parent[pixel + step] < 0:
                continue
            high = _find(parent, pixel + step)
            if high == low:
                continue
            if relief[high] < relief[low] or (relief[high] == relief[low] and high < low):
                low, high = high, low
            parent[high] = low
            if relief[pixel] > relief[high] + depth:
                seeds += 1
                labels[high] = seeds
    for pixel in order:
        if parent[pixel] == pixel:
            seeds += 1
            labels[pixel] = seeds


@kernel
def seed_peaks(height: Array, labels: Array, around: Array) -> None:
    """Put a seed on each positive local maximum; of equal neighbours, on the first."""
    seeds = 0
    for pixel in range(1, height.size - 1):
        value = height[pixel]
        if not ((value > height[pixel - 1]) & (value >= height[pixel + 1])) or labels[pixel]:
            continue
        for step in around:
            if value < height[pixel + step] or (step < 0 and value == height[pixel + step]):
                break
        else:
            seeds += 1
            labels[pixel] = seeds


@kernel
def crack_components(right: Array, down: Array) -> Array:
    """Number the parts that no true crack, to the right of or below a pixel, divides."""
    height, width = right.shape
    parent = np.arange(right.size).astype(np.int32)
    for y in range(height):
        for x in range(width):
            if x + 1 < width and not right[y, x]:
                _unite(parent, y * width + x, y * width + x + 1)
            if y + 1 < height and not down[y, x]:
                _unite(parent, y * width + x, (y + 1) * width + x)
    count = 0
    for pixel in range(parent.size):
        count += parent[pixel] == pixel
        parent[pixel] = count if parent[pixel] == pixel else parent[parent[pixel]]
    return parent.reshape(height, width)
