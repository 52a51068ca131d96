"""One slice of a source: a small reference that a task can read from."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._arrays import Array
from .formats import UnreadableError, open_pixels
from .formats.header import Header

ALL = slice(None)
_CACHE_BYTES = 256 << 20
_slabs: OrderedDict[Any, Array] = OrderedDict()
_lock = threading.Lock()

Reader = Callable[[slice, slice], Array]
"""Gives the pixels (C, H, W) in some rows and columns."""


def take(array: Any, header: Header, zs: slice, ys: slice, xs: slice) -> Array:
    """Index a stored array, and order the result as (Z, C, H, W) in native byte order."""
    key = tuple({"z": zs, "y": ys, "x": xs}.get(axis, ALL) for axis in header.axes)
    data = np.asarray(array[key])
    order = [header.axes.index(axis) for axis in "zcyx" if axis in header.axes]
    data = data.transpose([i for i in range(data.ndim) if i not in order] + order)
    data = data.reshape(-1, header.size("c"), *data.shape[-2:])
    if data.dtype == bool:
        return data.view(np.uint8).clip(0, 1)  # Pillow stores true as 255
    return data.astype(np.float32 if data.dtype == np.float16 else data.dtype.name, copy=False)


@dataclass(frozen=True)
class Plane:
    header: Header
    z: int
    name: str
    stamp: str
    """Changes whenever the pixels may have."""
    problem: str = ""
    """Why the slice cannot be read, if its header already shows that."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.header.size("y"), self.header.size("x")

    @property
    def dtype(self) -> str:
        """That of the pixels as they are read."""
        return {"bool": "uint8", "float16": "float32"}.get(self.header.dtype, self.header.dtype)

    def __str__(self) -> str:
        where = self.header.url
        return f"{where} (slice {self.z})" if self.header.size("z") > 1 else where

    @contextlib.contextmanager
    def open(self) -> Iterator[Reader]:
        """Yield a function from rows and columns to pixels (C, H, W), which must not be changed."""
        if self.problem:
            raise UnreadableError(self.problem)
        with open_pixels(self.header) as array:
            yield lambda ys, xs: self._read(array, ys, xs)

    def read(self, ys: slice = ALL, xs: slice = ALL) -> Array:
        with self.open() as read:
            return read(ys, xs)

    def _read(self, array: Any, ys: slice, xs: slice) -> Array:
        """Keep the other slices of chunks that span several, so that each is decoded once."""
        header, (height, width) = self.header, self.shape
        spans = range(height)[ys], range(width)[xs]
        size = len(spans[0]) * len(spans[1]) * header.size("c") * np.dtype(header.dtype).itemsize
        depth = min(header.depth, _CACHE_BYTES // max(size, 1))
        if depth < 2:
            return take(array, header, slice(self.z, self.z + 1), ys, xs)[0]
        chunk = self.z - self.z % header.depth
        first = self.z - (self.z - chunk) % depth
        key = (header, self.stamp, first, spans)
        with _lock:
            if key not in _slabs:
                zs = slice(first, min(first + depth, chunk + header.depth))
                _slabs[key] = take(array, header, zs, ys, xs)
            _slabs.move_to_end(key)
            while len(_slabs) > 1 and sum(slab.nbytes for slab in _slabs.values()) > _CACHE_BYTES:
                _slabs.popitem(last=False)
            return _slabs[key][self.z - first]


class Storage(Protocol):
    """Where planes are read from: where they lie, or a run's copies of them."""

    def read(self, plane: Plane, ys: slice = ALL, xs: slice = ALL) -> Array: ...
