"""Reading a stored result. `Result` is the public face of this."""

import functools
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _files as files
from .._arrays import Array, Box, Triple
from ..errors import InputError
from ..io import manifest
from ..io.formats import blaming
from ..io.formats.scale import Scale
from ..io.pairing import Roster
from ..io.placing import Area, Frame
from ..io.plane import ALL
from ..regions.labels import crack_map
from ..tree.hierarchy import Hierarchy
from . import layout
from .arrays import Pyramid

LAYERS = ("segmentation", "contours", "boundaries", "superpixels")


def check_threshold(threshold: float | None) -> None:
    if threshold is not None and not 0 <= threshold <= 1:
        raise InputError(f"`--threshold` is {threshold}: give a number from 0 to 1.")


@functools.lru_cache(maxsize=128)
def _cached_record(pyramid: Pyramid, block: Triple, stamp: str) -> dict[str, Array]:
    if (record := pyramid.record(block).find()) is None:
        raise InputError(
            f"{pyramid.url} is damaged: files of block {block} are missing or cut short. "
            "Run hmt segment again, with `--overwrite`, to mend it."
        )
    return record[1]


def _block_record(pyramid: Pyramid, block: Triple) -> dict[str, Array]:
    return _cached_record(pyramid, block, files.stamp(pyramid.record(block).url))


def highest_id(pyramid: Pyramid, block: Triple) -> int:
    return int(_block_record(pyramid, block)["highest"][0])


def read_hierarchy(pyramid: Pyramid, box: Box) -> Hierarchy:
    """Read as much of the hierarchy as the superpixels in a box need."""
    records = (_block_record(pyramid, block) for block in pyramid.grid.touching(box))
    return Hierarchy.join(Hierarchy(r["ids"], r["into"], r["height"]) for r in records)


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
    first = next(layout.pyramids(url, meta))
    state = "finished" if meta["finished"] else "UNFINISHED: run the same hmt segment again"
    size = "a collection" if meta["paths"] else " x ".join(map(str, first.grid.shape))
    chosen = f"{start}:{stop}" if step == 1 else f"{start}:{stop}:{step}"
    rows = {
        "Result": f"{url} (format {meta['version']}), {state}",
        "Images": settings["images"],
        "Slices": f"{chosen} of {meta['count']}",
        "Labels": f"{size}, {first.dtype}, {'3D' if first.grid.geometry.is_volume else '2D'}",
        "Model": meta["model"],
        "Threshold": f"{settings['threshold']:g}",
    }
    if first.grid.span != (1, 1, 1):
        rows["Blocks"] = " x ".join(map(str, first.grid.tile))
    if first.scale.voxel and first.scale.physical:
        rows["Voxel size"] = str(first.scale)
    if any(first.scale.origin):
        rows["Offset"] = ", ".join(f"{length:g}" for length in first.scale.origin)
    rows |= {role.capitalize(): where for role, where in settings["maps"].items()}
    return rows | {f"Failed {i + 1}": text for i, text in enumerate(meta.get("failed", []))}


class Place(NamedTuple):
    """Where one image of a result lies."""

    pyramid: Pyramid
    z: int

    area: Area = (ALL, ALL)
    """The part of the image that is meant."""

    @property
    def _spans(self) -> tuple[range, range]:
        _, height, width = self.pyramid.grid.shape
        return range(height)[self.area[0]], range(width)[self.area[1]]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._spans[0]), len(self._spans[1])

    def box(self, rows: slice = ALL, columns: slice = ALL) -> Box:
        ys, xs = self._spans[0][rows], self._spans[1][columns]
        if not (ys and xs and ys.step == xs.step == 1):
            raise InputError("rows and columns must be slices of step 1 that select some pixels.")
        return slice(self.z, self.z + 1), slice(ys.start, ys.stop), slice(xs.start, xs.stop)


class StoredResult:
    """A finished result's manifest, and where its images lie."""

    def __init__(self, path: files.PathLike) -> None:
        self.url = files.absolute(path)
        meta = manifest.read(self.url)
        if meta is None or meta["format"] != manifest.RESULT:
            cause = "is not a result" if files.info(self.url) else "does not exist"
            raise InputError(f"{self.url} {cause}: give what hmt segment wrote to `--out`.")
        manifest.require_finished(self.url, meta)
        self._meta = meta
        with blaming(self.url):
            self.pyramids = list(layout.pyramids(self.url, meta))
            self.places = [Place(p, z) for p in self.pyramids for z in range(p.grid.shape[0])]

    @property
    def settings(self) -> Mapping[str, Any]:
        """What `segment` was asked for."""
        return self._meta["settings"]

    @property
    def threshold(self) -> float:
        return self.settings["threshold"]

    @property
    def names(self) -> list[str]:
        return list(self._meta["names"])

    @property
    def is_volume(self) -> bool:
        return self.pyramids[0].grid.geometry.is_volume

    @property
    def scale(self) -> Scale:
        return self.pyramids[0].scale

    @property
    def is_masked(self) -> bool:
        return "mask" in self.settings["maps"]

    @property
    def indices(self) -> range:
        """The index of each image in the source that was segmented."""
        return range(*self._meta["slices"])

    @property
    def roster(self) -> Roster:
        """The source that was segmented, as far as the result knows it."""
        names = (self._meta["source_names"] or self.names) if self._meta["named"] else None
        return Roster(self.url, self._meta["count"], names)

    def frame(self, wanted: Container[int] | None = None) -> Frame:
        """Describe the images that were segmented, or the `wanted` ones of their source."""
        source = self._meta.get("source") or {
            "scale": {},
            "shape": None,
        }  # the first release has none
        scale = Scale.restored(source["scale"])
        places = [
            (i, p)
            for i, p in zip(self.indices, self.places, strict=True)
            if wanted is None or i in wanted
        ]
        if source["shape"] is None:
            return Frame(self.roster, {i: place.shape for i, place in places}, scale)
        (top, left), (height, width) = source["corner"], self.places[0].shape
        area = slice(top, top + height), slice(left, left + width)
        return Frame(self.roster, {i: tuple(source["shape"]) for i, _ in places}, scale, area)

    def describe(self) -> dict[str, str]:
        return describe(self.url, self._meta)
