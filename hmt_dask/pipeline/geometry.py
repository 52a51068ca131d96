"""Whether to learn in 2D, or in 3D with thick or with thin slices."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array
from ..store.decode import TruthCode
from ..store.formats.header import Voxel
from ..store.plane import ALL, Plane
from .inputs import Inputs, read_plane
from .progress import note
from .runner import Runner

_NEARLY = 2.0
_DEPTH, _SIDE = 16, 512

Read = Callable[[Plane, slice, slice], Array]


def by_voxel(voxel: Voxel | None) -> str | None:
    if voxel is None:
        return None
    return "isotropic" if voxel[0] < _NEARLY * min(voxel[1:]) else "anisotropic"


def runs(indices: Sequence[int], step: int) -> list[list[int]]:
    """Group slices that follow each other."""
    breaks = np.flatnonzero(np.diff(indices) != step) + 1
    return [part.tolist() for part in np.split(np.array(indices), breaks)]


def _middle_first(places: range) -> list[int]:
    return sorted(places, key=lambda place: abs(2 * place - places[-1]))


def _around(centre: int, size: int, side: int) -> slice:
    start = max(min(centre - size // 2, side - size), 0)
    return slice(start, start + size)


def _labelled_sample(read: Read, code: TruthCode, planes: Sequence[Plane]) -> Array:
    """Read a box of truth around a labelled pixel, near the middle if possible."""
    height, width = planes[0].shape
    for z in _middle_first(range(len(planes))):
        for top in _middle_first(range(0, height, _SIDE)):
            ys, xs = np.nonzero(code(planes[z], read(planes[z], slice(top, top + _SIDE), ALL))[0])
            if len(ys):
                y, x = top + int(ys[len(ys) // 2]), int(xs[len(xs) // 2])
                box = _around(y, _SIDE, height), _around(x, _SIDE, width)
                near = planes[_around(z, _DEPTH, len(planes))]
                return np.stack([code(plane, read(plane, *box))[0] for plane in near])
    return np.zeros((2, 2, 2))


def by_truth(read: Read, code: TruthCode, planes: Sequence[Plane]) -> str:
    """Judge by the share of labelled pixels whose id is gone two steps on, along z and along x."""
    if len(planes) < 2:
        return "2d"
    truth = _labelled_sample(read, code, planes)
    step = min(2, len(truth) - 1)
    across, along = (
        (ids[step:] != ids[:-step])[ids[:-step] > 0].mean() if ids[:-step].any() else 1.0
        for ids in (truth, truth.T)
    )
    return "2d" if across >= 0.75 else "isotropic" if across < _NEARLY * along else "anisotropic"


def for_training(runner: Runner, inputs: Inputs, code: TruthCode, voxel: Voxel | None) -> str:
    """Judge a data set that was given with `--3d`."""
    inputs.require_volume()
    if source := inputs.sources.get("truth"):
        longest = max(runs(list(inputs.slices), inputs.chosen.step), key=len)
        planes = [inputs.slices[i]["truth"] for i in longest]
        if source.url:
            seen = runner.call("Checking the truth", by_truth, Plane.read, code, planes)
        else:
            seen = by_truth(functools.partial(read_plane, source), code, planes)
        if seen != "2d":
            geometry = by_voxel(voxel or inputs.sources["images"].header.voxel) or seen
            note(f"Learning in 3D; the volume is {geometry} (--voxel-size says otherwise).")
            return geometry
    note(
        "The truth is 2D: its ids do not continue from slice to slice. Training a 2D model; "
        "segment --3d will join its slices by an untrained overlap rule."
    )
    return "2d"
