"""`info`: what a model, a result or a source is."""

import os
from typing import Any

from ..store import decode, files, manifest, result
from ..store.formats import SUFFIXES
from ..store.source import Source, open_source
from .inputs import read_plane
from .model import STARTERS, Model

_FORMATS = {"pictures": "PNG, JPEG or BMP", "tiff": "TIFF", "hdf5": "HDF5", "flat": "MRC or .npy"}
_FORMATS |= {"bsds": "BSDS .mat", "zarrs": "Zarr", "memory": "array"}


def _source(source: Source) -> dict[str, str]:
    header, planes = source.header, source.planes
    first = next(plane for plane in planes if not plane.problem)
    facts = decode.probe(first, lambda ys, xs: read_plane(source, first, ys, xs))
    size = " x ".join(map(str, first.shape))
    kind = (
        f"a stack of {len(planes)} slices of {size}"
        if source.is_stack
        else f"a collection of {len(planes)} images"
    )
    stored = ", ".join(
        f"{a}={n}" for a, n in zip(header.axes, header.shape, strict=True) if a in "zyx" or n > 1
    )
    rows = {
        "Source": f"{source} ({_FORMATS[header.format]}{f', {header.inner}' * bool(header.inner)})",
        "Read as": kind if len(planes) > 1 else f"one image of {size}",
        "Stored axes": f"{stored}; {header.dtype}",
        "Channels": {1: "1 (grey)", 3: "3 (colour)"}.get(facts.channels, str(facts.channels)),
        "Values": f"{facts.low:g} to {facts.high:g} in image {first.name}"
        + ", and none between" * (facts.values == 2),
        "Voxel size": "unknown",
    }
    if header.voxel:
        rows["Voxel size"] = (
            " x ".join(f"{side:g}" for side in header.voxel) + " nm" * header.physical
        )
    if source.named and len(planes) > 1:
        names = [plane.name for plane in planes]
        rows["Order"] = ", ".join(names if len(names) < 7 else [*names[:4], "...", names[-1]])
    broken = [plane.problem for plane in planes if plane.problem]
    return rows | {f"Unreadable {i + 1}": problem for i, problem in enumerate(broken[:20])}


def info(path: Any, *, axes: str | None = None) -> dict[str, str]:
    """Explain a model or a result, or how a source will be read. The wording may change."""
    if isinstance(path, Model | result.Result):
        return path._rows()
    if isinstance(path, str | os.PathLike):
        url = files.absolute(path)
        entry, suffix = files.info(url), os.path.splitext(url)[1].lower()
        if entry is None and os.fspath(path) in (
            starter.stem for starter in STARTERS.glob("*.hmt")
        ):
            return Model.load(path)._rows()
        if entry and entry["type"] == "file" and suffix not in SUFFIXES:
            with files.system(url).open(url, "rb") as file:
                if suffix == ".hmt" or file.read(2) == b"PK":
                    return Model.load(url)._rows()
        meta = manifest.read(url)
        if meta and meta["format"] == manifest.RESULT:
            return result.describe(url, meta)
    return _source(open_source(path, axes=axes))
