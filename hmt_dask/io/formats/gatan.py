"""Gatan's DM3 and DM4, through ncempy."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from ncempy.io.dm import fileDM

from ... import _files as files
from ...errors import InputError
from . import truncated
from .header import Header
from .registry import GATAN
from .scale import Scale


@contextlib.contextmanager
def _open(url: str) -> Iterator[tuple[Any, Scale]]:
    """Yield the pixels of the file's image, mapped into memory, and their scale."""
    with files.local_copy(url) as path:
        with fileDM(path, on_memory=False) as file:
            if file.numObjects > 2:
                raise InputError(f"{url} holds several images. Save each to a file of its own.")
            image = file.numObjects - 1  # after the thumbnail, if there is one
            count, first = int(file.dataShape[image]), int(sum(file.dataShape[:image]))
            sides = [file.xSize, file.ySize, file.zSize, file.zSize2][:count]
            shape, dtype = (
                [int(side[image]) for side in sides][::-1],
                file._DM2NPDataType(file.dataType[image]),
            )
            sizes, units = (
                [*values[first : first + count], None][2::-1]
                for values in (file.scale, file.scaleUnit)
            )
            start = int(file.dataOffset[image])
        if start + np.prod(shape, dtype=float) * np.dtype(dtype).itemsize > os.path.getsize(path):
            raise truncated(url)
        yield (
            np.memmap(path, dtype, "r", start, tuple(shape)),
            Scale.of(sizes, units) if count > 1 else Scale(),
        )


def header(url: str, inner: str, labels: bool) -> Header:
    with _open(url) as (data, scale):
        return Header(url, GATAN, data.shape, data.dtype.name, "?zyx"[-data.ndim :], "", scale)


@contextlib.contextmanager
def pixels(header: Header) -> Iterator[Any]:
    with _open(header.url) as (data, _):
        yield data
