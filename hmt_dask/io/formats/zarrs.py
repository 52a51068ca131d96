"""Zarr 2 and 3, and OME-Zarr 0.4 and 0.5."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from ... import _files as files
from ...errors import InputError
from .. import manifest
from .header import Header, nanometres
from .registry import ZARR

METADATA = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(url: str) -> bool:
    return any(files.info(f"{url}/{name}") for name in METADATA)


def open_node(url: str, mode: Any = "r") -> Any:
    store = url if files.is_remote(url) else zarr.storage.LocalStore(url, read_only=mode == "r")
    return zarr.open(store, mode=mode)


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _letters(names: Any, count: int) -> str:
    letters = [
        {"channel": "c", "time": "t"}.get(str(n).lower(), str(n).lower()) for n in names or ()
    ]
    if len(letters) != count or not {"y", "x"} <= set(letters):
        return "?" * count
    return "".join(letter if letter in set("tczyx") else "?" for letter in letters)


def _plain(url: str, array: Any) -> Header:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    axes, resolution = _letters(names, array.ndim), array.attrs.get("resolution")
    known = isinstance(resolution, list) and len(resolution) == 3
    voxel = nanometres(resolution, ["nm"] * 3) if known else None
    return Header(url, ZARR, array.shape, array.dtype.name, axes, "", voxel, chunks=array.chunks)


def _level(url: str, scales: dict[str, Any], dataset: dict[str, Any]) -> Header:
    url = f"{url}/{dataset['path']}"
    found = _plain(url, open_node(url))
    axes = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    names = [a["type"] if a.get("type") in ("channel", "time") else a["name"] for a in axes]
    letters = _letters(names, len(found.shape))
    if "y" not in letters:
        return found
    size, origin = np.ones(len(axes)), np.zeros(len(axes))
    for holder in (dataset, scales):
        for step in holder.get("coordinateTransformations") or []:
            size = size * step.get("scale", 1)
            origin = origin * step.get("scale", 1) + step.get("translation", 0)
    at = [letters.index(a if a in letters else "x") for a in "zyx"]
    voxel = nanometres(list(size[at]), [axes[i].get("unit") for i in at])
    physical = voxel is not None
    if not physical and (size[at] != 1).any():
        voxel = nanometres(list(size[at]), ["nm"] * 3)
    z, y, x = (float(v) for v in origin[at] / size[at] * (voxel or 1))
    return replace(found, axes=letters, voxel=voxel, physical=physical, origin=(z, y, x))


def header(url: str, inner: str, labels: bool) -> Header:
    """Read an array, or a multiscale group's finest level; for `labels`, its label image."""
    node = open_node(url)
    if isinstance(node, zarr.Array):
        parent, _, name = url.rpartition("/")
        if meta := manifest.read(parent):
            manifest.require_finished(parent, meta)
        scales = _ome(open_node(parent)).get("multiscales", []) if is_zarr(parent) else []
        levels = [(s, d) for s in scales for d in s["datasets"] if d["path"] == name]
        return _level(parent, *levels[0]) if levels else _plain(url, node)
    ome = _ome(node)
    if labels and "image-label" not in ome and is_zarr(f"{url}/labels"):
        return header(f"{url}/labels", inner, labels)
    if "multiscales" in ome:
        return _level(url, ome["multiscales"][0], ome["multiscales"][0]["datasets"][0])
    names = ome.get("labels") or [n for n in sorted(files.listing(url)) if is_zarr(f"{url}/{n}")]
    names = [name for name in names if name != "OME"]
    if len(names) == 1:
        return header(f"{url}/{names[0]}", inner, labels)
    if not names:
        raise InputError(f"{url} is a Zarr group without arrays: give another path.")
    raise InputError(f"{url} holds {', '.join(names[:20])}. Name one, as in {url}/{names[0]}")


@contextlib.contextmanager
def pixels(header: Header) -> Iterator[Any]:
    yield open_node(header.url)


def stamps(header: Header) -> list[str]:
    """Stamp each slice by the metadata and the chunk files that hold it."""
    array = open_node(header.url)
    axis = header.axes.find("z")
    depth = (array.shards or array.chunks)[axis] if axis >= 0 else 1
    hashes = [hashlib.md5(usedforsecurity=False) for _ in range(0, header.size("z"), depth)]
    for path, stamp in files.walk(header.url):
        if re.fullmatch(r"(c[/.])?\d+([/.]\d+)*", path):
            index = int(re.findall(r"\d+", path)[axis]) if axis >= 0 else 0
            if index < len(hashes):
                hashes[index].update(f"{path} {stamp}".encode())
    meta = files.digest(json.loads(json.dumps(array.metadata.to_dict(), default=repr)))
    return [meta + hashes[z // depth].hexdigest() for z in range(header.size("z"))]
