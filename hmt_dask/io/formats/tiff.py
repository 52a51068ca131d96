"""TIFF: multi-page, ImageJ, OME, BigTIFF, tiled or in strips."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
import zarr

from ... import _files as files
from ..._arrays import Array
from .header import Header, Voxel, check_piece, nanometres
from .registry import TIFF

_AXES = {"Z": "z", "Y": "y", "X": "x", "C": "c", "S": "c", "T": "t", "I": "t"}


@contextlib.contextmanager
def _open(url: str) -> Iterator[tifffile.TiffFile]:
    """Open a file, raising the errors that tifffile would only log before reading on."""
    complaints, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return record.thread != thread

    tifffile.logger().addFilter(note)
    try:
        with files.system(url).open(url, "rb") as file, tifffile.TiffFile(file) as tiff:
            yield tiff
    finally:
        tifffile.logger().removeFilter(note)
    for complaint in complaints:
        if not re.search("TiffTag", complaint):  # a private tag's fault harms no pixel
            raise ValueError(f"it is truncated or damaged: {complaint}")


def _voxel(tiff: tifffile.TiffFile) -> Voxel | None:
    if tiff.is_ome:
        found = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', tiff.ome_metadata or "")[::-1])
        sizes = [found.get("Z"), found.get("Y") or found.get("X"), found.get("X")]
        return nanometres(sizes, [found.get(f"{axis}Unit", "µm") for axis in "ZYX"])
    meta = tiff.imagej_metadata or {}
    x, y = (1 / count if count else 0 for count in tiff.pages.first.resolution)
    unit = meta.get("unit")
    return nanometres([meta.get("spacing", 1), y, x], [meta.get("zunit", unit), unit, unit])


def _by_page(tiff: tifffile.TiffFile) -> bool:
    """Tell whether equal pages were written one by one, so that each is a series of its own."""
    if len(tiff.series) < 2:
        return False
    first = tiff.pages.first
    if all(s.shape == first.shape and s.dtype == first.dtype for s in tiff.series):
        return True
    if any(math.prod(s.shape[-2:]) >= math.prod(first.shape[-2:]) for s in tiff.series[1:]):
        raise ValueError("it holds several series of images; save each to a file of its own")
    return False  # the others are thumbnails


def header(url: str, inner: str, labels: bool) -> Header:
    with _open(url) as tiff:
        first = tiff.pages.first
        check_piece(url, math.prod(first.chunks) * first.bitspersample / 8)
        series, by_page = tiff.series[0], _by_page(tiff)
        shape, letters = series.shape, series.axes
        if series.dataoffset is not None:
            end = series.dataoffset + series.nbytes
        else:
            last: Any = tiff.pages[-1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
        if end > tiff.filehandle.size:
            raise ValueError(f"it is truncated: its header claims {end} bytes and shape {shape}")
        if by_page:
            shape, letters = (len(tiff.series), *shape), "I" + letters
        axes = "".join(_AXES.get(letter, "?") for letter in letters)
        # Writers turn 3 or 4 slices into colour planes, and an ImageJ stack into channels.
        if letters == "SYX" and tiff.is_shaped or (letters == "CYX" and shape[0] > 4):
            axes = "?yx"
        elif letters == "QYX" and first.samplesperpixel == 1:
            axes = "zyx"
        elif axes.count("c") > 1:
            axes = axes.replace("c", "?", 1)
        dtype = series.dtype.name
        if first.photometric == tifffile.PHOTOMETRIC.PALETTE and not labels and not tiff.is_imagej:
            shape, axes, dtype, inner = (*shape, 3), axes + "c", "uint16", "palette"
        elif first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not labels:
            inner = "inverted"
        alpha = bool(first.extrasamples) and first.samplesperpixel in (2, 4) and "c" in axes
        return Header(url, TIFF, shape, dtype, axes, inner, _voxel(tiff), alpha=alpha)


class _Pixels:
    """Reads only the strips, tiles or bytes that an index needs."""

    def __init__(self, tiff: tifffile.TiffFile, header: Header) -> None:
        self.tiff, self.header, self.by_page = tiff, header, _by_page(tiff)

    def _stored(self, index: int) -> Any:
        series, url = self.tiff.series[index], self.header.url
        if series.dataoffset is None or files.is_remote(url):
            return zarr.open_array(series.aszarr(level=0, maxworkers=1), mode="r")
        dtype = np.dtype(self.tiff.byteorder + series.dtype.char)
        return np.memmap(url, dtype, "r", series.dataoffset, series.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        page, colour = self.tiff.pages.first, key[-1]
        key = key[:-1] if self.header.inner == "palette" else key
        if self.by_page:
            chosen = range(len(self.tiff.series))[key[0]]
            data = np.stack([self._stored(index)[key[1:]] for index in chosen])
        else:
            data = np.array(self._stored(0)[key])
        if self.header.inner == "palette":
            return np.asarray(page.colormap).T[data.astype(np.intp)][..., colour]
        if self.header.inner == "inverted" and data.dtype.kind in "bu":
            return ~data if data.dtype == bool else (1 << page.bitspersample) - 1 - data
        return -data if self.header.inner == "inverted" else data


@contextlib.contextmanager
def pixels(header: Header) -> Iterator[Any]:
    with _open(header.url) as tiff:
        yield _Pixels(tiff, header)
