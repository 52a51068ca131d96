"""Streaming a result's layer into TIFF, HDF5, PNG and `ucm2` files."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from ..errors import InputError
from ..io.formats.header import MAX_DECODED, ZERO_IS_MASKED
from .stored import StoredResult, highest_id, read_layer

_SIDE = 2048
_TIFF_TILE = 512


@dataclass(frozen=True)
class Content:
    result: StoredResult
    layer: str
    threshold: float | None
    advance: Callable[[], None]
    """Called after each image."""

    def shape(self, index: int) -> tuple[int, ...]:
        return self.result.places[index].shape

    def bands(self, index: int) -> Iterator[tuple[int, Array]]:
        """Yield an image in bands of rows, each with its first row."""
        place, (height, width) = self.result.places[index], self.shape(index)
        step = _SIDE if width <= 8 * _SIDE else _TIFF_TILE
        for top in range(0, height, step):
            rows = slice(top, top + step)
            boxes = (place.box(rows, slice(x, x + _SIDE)) for x in range(0, width, _SIDE))
            parts = (read_layer(place.pyramid, box, self.layer, self.threshold)[0] for box in boxes)
            yield top, np.hstack([part.astype(self.dtype, copy=False) for part in parts])
        self.advance()

    @functools.cached_property
    def dtype(self) -> str:
        """Labels take 32 bits, which more programs open, unless an id needs 64."""
        if self.layer in ("contours", "boundaries"):
            return "float32"
        wide = [pyramid for pyramid in self.result.pyramids if pyramid.dtype == "uint64"]
        top = max((highest_id(p, block) for p in wide for block in p.grid.blocks()), default=0)
        return "uint32" if top < 2**32 else "uint64"

    def stack_shape(self, indices: Sequence[int]) -> tuple[int, ...]:
        shape = self.shape(indices[0])
        return (len(indices), *shape) if len(indices) > 1 else shape

    @property
    def sizes(self) -> dict[str, float]:
        """The known sides of a voxel, in nanometres, by axis."""
        scale = self.result.scale
        sides = dict(zip("ZYX", scale.voxel or (), strict=False)) if scale.physical else {}
        return {axis: side for axis, side in sides.items() if axis != "Z" or scale.has_thickness}

    @property
    def is_masked(self) -> bool:
        """Whether its 0 marks what a mask left out. Files say so, for `evaluate`."""
        return self.result.is_masked and self.layer in ("segmentation", "superpixels")


def _tiff(content: Content, path: str, indices: Sequence[int]) -> None:
    import tifffile

    shape, side = content.stack_shape(indices), _TIFF_TILE
    bands = (band for index in indices for _, band in content.bands(index))
    tiled = max(shape[-2:]) > _SIDE
    tiles = (
        band[y : y + side, x : x + side]
        for band in bands
        for y in range(0, len(band), side)
        for x in range(0, shape[-1], side)
    )
    meta: dict[str, Any] = {"axes": "ZYX"[-len(shape) :]}
    ome = bool(content.sizes) and content.dtype != "uint64"  # OME has no 64-bit integers
    if ome:
        meta["UUID"] = "urn:uuid:00000000-0000-0000-0000-000000000000"
        for axis, size in content.sizes.items():
            meta |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "nm"}
    with tifffile.TiffWriter(
        path, bigtiff=np.prod(shape, dtype=float) * 8 > 2**32, ome=ome
    ) as tiff:
        tiff.write(
            tiles if tiled else bands,
            shape=shape,
            dtype=content.dtype,
            tile=(side, side) if tiled else None,
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 1},
            metadata=meta,
            software=ZERO_IS_MASKED if content.is_masked else None,
        )


def _hdf5(content: Content, path: str, indices: Sequence[int]) -> None:
    import h5py

    shape = content.stack_shape(indices)
    chunks = (1,) * (len(shape) - 2) + tuple(min(side, 512) for side in shape[-2:])
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(
            content.layer, shape, content.dtype, chunks=chunks, compression=1, track_times=False
        )
        for dimension, label in zip(dataset.dims, "zyx"[-len(shape) :], strict=True):
            dimension.label = label
        if sizes := list(content.sizes.values()):
            dataset.attrs["resolution"] = sizes
            dataset.attrs["element_size_um"] = np.array(sizes) / 1000
            origin = np.array(content.result.scale.origin) + (indices[0] * sizes[0], 0, 0)
            if len(shape) == 3 and len(sizes) == 3 and origin.any():
                dataset.attrs["offset"] = origin
        if content.is_masked:
            dataset.attrs[ZERO_IS_MASKED] = True
        for z, index in enumerate(indices):
            for top, band in content.bands(index):
                dataset[(z,) * (len(shape) - 2) + (slice(top, top + len(band)),)] = band


def _png(content: Content, path: str, indices: Sequence[int]) -> None:
    from PIL import Image, PngImagePlugin

    bands = [band.astype(np.uint16) for _, band in content.bands(indices[0])]
    texts = PngImagePlugin.PngInfo()
    if content.is_masked:
        texts.add_text(ZERO_IS_MASKED, "true")
    Image.fromarray(np.vstack(bands)).save(path, "PNG", pnginfo=texts)


def _ucm2(content: Content, path: str, indices: Sequence[int]) -> None:
    from ..io.formats.bsds import write_ucm2

    (pyramid, z, _), (height, width) = content.result.places[indices[0]], content.shape(indices[0])
    if 32 * height * width > MAX_DECODED:
        raise InputError(f"a ucm2 file cannot hold {height} x {width} pixels: use `--format tif`.")
    write_ucm2(
        path, read_layer(pyramid, (slice(z, z + 1), slice(0, height), slice(0, width)), "cracks")
    )
    content.advance()


def writer(format: str, content: Content) -> Callable[[str, Sequence[int]], None]:
    """Give the function that writes some images to a path, having checked that they fit."""
    if format == "png":
        quiet = Content(content.result, content.layer, content.threshold, lambda: None)
        for index, name in enumerate(content.result.names):
            if (top := max(band.max() for _, band in quiet.bands(index))) > 65535:
                raise InputError(
                    f"image {name} of {content.result.url} has the id {top}, and PNG holds ids "
                    "up to 65535. Use `--format tif` or h5."
                )
    return functools.partial(
        {"tif": _tiff, "h5": _hdf5, "png": _png, "ucm2": _ucm2}[format], content
    )
