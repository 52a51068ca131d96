"""HDF5, with CREMI's layout and ilastik's axis tags."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import h5py

from ... import _files as files
from ...errors import InputError
from .header import Header, nanometres
from .registry import HDF5

_CREMI = {False: "volumes/raw", True: "volumes/labels/neuron_ids"}


@contextlib.contextmanager
def _open(url: str) -> Iterator[h5py.File]:
    with files.system(url).open(url, "rb") as file, h5py.File(file, "r") as opened:
        yield opened


def _choose(file: h5py.File, url: str, inner: str, labels: bool) -> Any:
    if isinstance(file.get(inner or _CREMI[labels]), h5py.Dataset):
        return file[inner or _CREMI[labels]]
    names: list[str] = []
    file.visititems(lambda name, node: names.append(name) if getattr(node, "ndim", 0) > 1 else None)
    if len(names) == 1 and not inner:
        return file[names[0]]
    if not names:
        raise InputError(f"{url} holds no dataset of two or more axes: give another file.")
    cause = f"has no dataset {inner}" if inner else "holds several datasets"
    raise InputError(f"{url} {cause}. Name one of {', '.join(names[:20])}, as in {url}:/{names[0]}")


def _axes(dataset: Any) -> str:
    if "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    else:
        names = [dimension.label.lower() for dimension in dataset.dims]
    if len(names) == dataset.ndim and {"y", "x"} <= set(names) <= set("tzyxc"):
        return "".join(names)
    return "zyx" if dataset.ndim == 3 and "resolution" in dataset.attrs else "?" * dataset.ndim


def header(url: str, inner: str, labels: bool) -> Header:
    with _open(url) as file:
        dataset = _choose(file, url, inner, labels)
        voxel = None
        for name, unit in (("element_size_um", "um"), ("resolution", "nm")):
            if getattr(dataset.attrs.get(name), "shape", ()) == (3,):
                voxel = nanometres(list(dataset.attrs[name]), [unit] * 3)
        return Header(
            *(url, HDF5, dataset.shape, dataset.dtype.name, _axes(dataset), dataset.name, voxel),
            chunks=dataset.chunks or (),
            cremi=dataset.name == "/" + _CREMI[True],
        )


@contextlib.contextmanager
def pixels(header: Header) -> Iterator[Any]:
    with _open(header.url) as file:
        yield file[header.inner]
