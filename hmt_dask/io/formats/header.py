"""What a file says about itself, and the rules that turn that into slices."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _files as files
from ...errors import InputError

MAX_SIDE = 1 << 20
MAX_SLICES = 1 << 20
MAX_PIXELS = 1 << 37
"""Of one slice, in formats that are read in parts."""
MAX_DECODED = 1 << 31
"""Bytes of one piece that must be decoded whole: a PNG, a JPEG, a TIFF strip or a chunk."""

Voxel = tuple[float, float, float]

_NANOMETRES = {
    "angstrom": 0.1, "nanometer": 1.0, "nm": 1.0, "micrometer": 1e3, "micron": 1e3,
    "microns": 1e3, "um": 1e3, "µm": 1e3, "μm": 1e3, "\\u00b5m": 1e3, "millimeter": 1e6, "mm": 1e6,
}  # fmt: skip


@dataclass(frozen=True)
class Format:
    """A family of file formats. `formats.FORMATS` lists them all."""

    module: str
    """The module of this folder that reads it. It is imported on first use."""
    title: str
    suffixes: tuple[str, ...] = ()
    in_place: bool = False
    """Whether tasks can read any part of it cheaply. Other formats are first copied into Zarr."""


@dataclass(frozen=True)
class Header:
    """One stored array. `axes` has z, y, x, c or t for each axis, or ? if the file is silent."""

    url: str
    format: Format
    shape: tuple[int, ...]
    dtype: str
    axes: str
    inner: str = ""
    """What the format's own module needs in order to find the array, such as a dataset's name."""
    voxel: Voxel | None = None
    """(z, y, x) in nanometres, if `physical`."""
    physical: bool = True
    origin: Voxel = (0.0, 0.0, 0.0)
    chunks: tuple[int, ...] = ()
    alpha: bool = False
    """Whether the last channel is opacity."""
    cremi: bool = False
    """Whether these are CREMI's neuron ids, whose highest three mean "unlabelled"."""
    colour: bool = True
    """Whether channels may be colours or opacity. If not, each is an image of its own."""
    holds_cracks: bool = False
    """Whether the two channels are contours right of and below each pixel, as in a `ucm2`."""

    @property
    def key(self) -> str:
        """A hash of how the pixels are laid out. Outputs store it, so its spelling is fixed."""
        text = files.spelled(
            "Header",
            url=self.url,
            format=self.format.module,
            shape=self.shape,
            dtype=self.dtype,
            axes=self.axes,
            inner=self.inner,
            voxel=self.voxel,
            physical=self.physical,
            origin=self.origin,
            chunks=self.chunks,
            alpha=self.alpha,
            cremi=self.cremi,
        )
        return files.digest(text)

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def depth(self) -> int:
        """Slices per chunk."""
        return self.chunks[self.axes.index("z")] if self.chunks and "z" in self.axes else 1


class AxesRule(NamedTuple):
    """How to name the axes of a file."""

    axes: str | None = None
    """As the user gave them."""
    option: str = "`--axes`"
    """How messages tell the user to give them."""
    channels_first: bool = False
    """Whether four unnamed axes are (C, Z, Y, X), with channels that are not colours."""


def nanometres(sizes: list, units: list) -> Voxel | None:
    """Convert a voxel size (z, y, x), if all of it is known."""
    factors = [_NANOMETRES.get(str(unit).lower()) for unit in units]
    if not all(factors) or not all(size and 0 < float(size) < math.inf for size in sizes):
        return None
    z, y, x = (float(f"{float(s) * (f or 1):.7g}") for s, f in zip(sizes, factors, strict=True))
    return z, y, x


def check_piece(url: str, size: float) -> None:
    if size > MAX_DECODED:
        raise InputError(
            f"{url} claims {size / 2**30:.3g} GiB in one piece, over the limit of "
            f"{MAX_DECODED >> 30} GiB. If that is true, save it as tiled TIFF or chunked Zarr."
        )


def _guess(header: Header) -> str:
    """Name unnamed axes: a last one of 3 or 4 is colour, and a leading one over 4 is z."""
    shape, axes = header.shape, list(header.axes)
    if "y" not in axes:
        long = [i for i, side in enumerate(shape) if side > 1]
        if len(long) > 2 and shape[long[-1]] <= 4:
            axes[long.pop()] = "c"
        y, x = long[-2:] if len(long) >= 2 else range(len(shape))[-2:]
        axes[y], axes[x] = "y", "x"
    for i, side in enumerate(shape):
        if axes[i] in "?t" and side > 1 and "z" not in axes and (side > 4 or axes[i] == "t"):
            axes[i] = "z"
    return "".join(axes)


def with_axes(header: Header, rule: AxesRule) -> Header:
    """Name all axes longer than one, and refuse what cannot be read."""
    shape, url, (axes, option, _) = header.shape, header.url, rule
    if rule.channels_first:
        header = replace(header, colour=False, alpha=False)
        if len(shape) == 4 and not axes and (header.axes == "????" or header.axes.endswith("zyx")):
            axes = "czyx"
    if len(shape) < 2 or not math.prod(shape) or np.dtype(header.dtype).kind not in "buif":
        raise InputError(
            f"{url} holds {header.dtype} of shape {shape}: give real numbers on two or more axes."
        )
    named = "".join(
        a if n > 1 or a in "yx" else "?" for a, n in zip(header.axes, shape, strict=True)
    )
    if axes:
        long = [i for i, side in enumerate(shape) if side > 1]
        spots = range(len(shape)) if len(axes) == len(shape) else long
        if len(axes) != len(spots):
            raise InputError(f"{url} has shape {shape}: give {option} one letter for each axis.")
        named = "".join(axes[spots.index(i)] if i in spots else "?" for i in range(len(shape)))
    else:
        named = _guess(replace(header, axes=named))
    if any(a in "?t" and n > 1 for a, n in zip(named, shape, strict=True)):
        raise InputError(
            f"{url} has shape {shape}, and does not say which axes are slices and which are "
            f"channels. Name them with {option}: for example zyx for slices, cyx for channels."
        )
    header = replace(header, axes=named, alpha=header.alpha and "c" in named)
    height, width = header.size("y"), header.size("x")
    if (
        max(height, width) > MAX_SIDE
        or height * width > MAX_PIXELS
        or header.size("z") > MAX_SLICES
        or header.size("c") > 256
    ):
        raise InputError(
            f"{url} claims the shape {shape}, over the limit of {MAX_SIDE} pixels a side, "
            f"{MAX_PIXELS} a slice, {MAX_SLICES} slices or 256 channels. Check its header."
        )
    check_piece(url, math.prod(header.chunks) * np.dtype(header.dtype).itemsize)
    return header
