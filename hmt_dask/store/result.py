"""Reading a stored result."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._display import Table
from ..errors import InputError
from ..regions.labels import crack_map
from ..tree.hierarchy import Hierarchy
from . import files, manifest, output
from .arrays import Pyramid, is_whole
from .formats import blaming
from .grid import Box, Triple
from .pairing import Roster

LAYERS = ("segmentation", "contours", "boundaries", "superpixels")


def check_threshold(threshold: float | None) -> None:
    if threshold is not None and not 0 <= threshold <= 1:
        raise InputError(f"--threshold is {threshold}: give a number from 0 to 1.")


@functools.lru_cache(maxsize=128)
def _mark(pyramid: Pyramid, block: Triple, stamp: str) -> dict[str, Array]:
    record = files.read_record(pyramid.mark(block))
    if record is None or not is_whole(record[0], pyramid.url):
        raise InputError(
            f"{pyramid.url} is damaged: files of block {block} are missing or cut short. "
            "Run hmt segment again, with --overwrite, to mend it."
        )
    return record[1]


def _read_mark(pyramid: Pyramid, block: Triple) -> dict[str, Array]:
    return _mark(pyramid, block, files.stamp(pyramid.mark(block)))


def highest_id(pyramid: Pyramid, block: Triple) -> int:
    return int(_read_mark(pyramid, block)["highest"][0])


def read_hierarchy(pyramid: Pyramid, box: Box) -> Hierarchy:
    """Read as much of the hierarchy as the superpixels in a box need."""
    marks = (_read_mark(pyramid, block) for block in pyramid.grid.touching(box))
    return Hierarchy.join(Hierarchy(mark["ids"], mark["into"], mark["height"]) for mark in marks)


def read_layer(pyramid: Pyramid, box: Box, layer: str, threshold: float | None = None) -> Array:
    """Read (Z, Y, X) of a layer. Besides `LAYERS`, "cracks" gives (2, Y, X) of one slice."""
    with blaming(pyramid.url):
        if layer == "contours":
            ys, xs = (
                slice(max(span.start - 1, 0), min(span.stop + 1, side))
                for span, side in zip(box[1:], pyramid.grid.shape[1:], strict=True)
            )
            wide = crack_map(read_layer(pyramid, (box[0], ys, xs), "cracks"))
            return wide[
                None,
                box[1].start - ys.start : box[1].stop - ys.start,
                box[2].start - xs.start : box[2].stop - xs.start,
            ]
        hierarchy = read_hierarchy(pyramid, box)  # which also checks that the blocks are whole
        if layer == "boundaries":
            return pyramid.layers[layer].read(box)[0] / np.float32(255)
        if layer == "segmentation" and threshold is None:
            return pyramid.levels[0].read(box)[0]
        superpixels = pyramid.layers["superpixels"].read(box)[0]
        if layer == "cracks":
            return hierarchy.cracks(superpixels[0])
        if layer == "superpixels" or threshold is None:
            return superpixels
        return hierarchy.cut(superpixels, threshold)


def describe(url: str, meta: dict[str, Any]) -> dict[str, str]:
    """Explain a result, finished or not."""
    settings, (start, stop, step) = meta["settings"], meta["slices"]
    first = next(output.pyramids(url, meta))
    state = "finished" if meta["finished"] else "UNFINISHED: run the same hmt segment again"
    size = "a collection" if meta["paths"] else " x ".join(map(str, first.grid.shape))
    rows = {
        "Result": f"{url} (format {meta['version']}), {state}",
        "Images": settings["images"],
        "Slices": f"{start}:{stop}{f':{step}' * (step > 1)} of {meta['count']}",
        "Labels": f"{size}, {first.dtype}, {'2D' if meta['geometry'] == '2d' else '3D'}",
        "Model": meta["model"],
        "Threshold": f"{settings['threshold']:g}",
    }
    if first.grid.span != (1, 1, 1):
        rows["Blocks"] = " x ".join(map(str, first.grid.tile))
    if meta["voxel"] and meta["physical"]:
        rows["Voxel size"] = " x ".join(f"{side:g}" for side in meta["voxel"]) + " nm"
    rows |= {role.capitalize(): where for role, where in settings["maps"].items()}
    return rows | {f"Failed {i + 1}": text for i, text in enumerate(meta.get("failed", []))}


class Result(Table):
    """A finished segmentation and its hierarchy. `Result(path)` opens one."""

    def __init__(self, path: files.PathLike) -> None:
        self._url = files.absolute(path)
        meta = manifest.read(self._url)
        if meta is None or meta["format"] != manifest.RESULT:
            cause = "is not a result" if files.info(self._url) else "does not exist"
            raise InputError(f"{self._url} {cause}: give what hmt segment wrote to --out.")
        manifest.require_finished(self._url, meta)
        self._meta = meta
        self._folder: Any = None  # a temporary folder, which lives as long as this object
        with blaming(self._url):
            self._pyramids = list(output.pyramids(self._url, meta))
            self._places = [(p, z) for p in self._pyramids for z in range(p.grid.shape[0])]

    @property
    def path(self) -> str:
        return self._url

    @property
    def names(self) -> list[str]:
        """The stem, or the zero-padded index in its stack, of each image."""
        return list(self._meta["names"])

    @property
    def threshold(self) -> float:
        """Where the stored segmentation cuts the hierarchy."""
        return self._meta["settings"]["threshold"]

    def __len__(self) -> int:
        return len(self._places)

    def read(
        self,
        index: int,
        layer: str = "segmentation",
        *,
        threshold: float | None = None,
        rows: slice = slice(None),
        columns: slice = slice(None),
    ) -> Array:
        """Read a layer of the result's image number `index`, or a part of it.

        `layer` is "segmentation", "contours", "boundaries" or "superpixels". A `threshold` cuts
        the segmentation afresh.
        """
        if layer not in LAYERS:
            raise InputError(f"--layer is {layer!r}: give one of {', '.join(LAYERS)}.")
        check_threshold(threshold)
        pyramid, z = self._places[index]
        ys, xs = range(pyramid.grid.shape[1])[rows], range(pyramid.grid.shape[2])[columns]
        if not (ys and xs and ys.step == xs.step == 1):
            raise InputError("rows and columns must be slices of step 1 that select some pixels.")
        box = slice(z, z + 1), slice(ys.start, ys.stop), slice(xs.start, xs.stop)
        return read_layer(pyramid, box, layer, threshold)[0]

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(len(self)))

    @property
    def _indices(self) -> range:
        return range(*self._meta["slices"])

    @property
    def _roster(self) -> Roster:
        """The source that was segmented, as far as the result knows it."""
        names = self._meta["source_names"] or self.names if self._meta["named"] else None
        return Roster(self._url, self._meta["count"], names)

    def _rows(self) -> dict[str, str]:
        return describe(self._url, self._meta)

    def __repr__(self) -> str:
        return f"Result({self._url!r})"
