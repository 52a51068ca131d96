"""Whether to learn in 2D, or in 3D with thick or with thin slices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..store.decode import TruthCode
from ..store.formats.header import Voxel
from ..store.plane import Plane
from .inputs import Inputs, read_plane
from .progress import note
from .runner import Runner

_NEARLY = 2.0


def by_voxel(voxel: Voxel | None) -> str | None:
    if voxel is None:
        return None
    return "isotropic" if voxel[0] < _NEARLY * min(voxel[1:]) else "anisotropic"


def runs(indices: Sequence[int], step: int) -> list[list[int]]:
    """Group slices that follow each other."""
    breaks = np.flatnonzero(np.diff(indices) != step) + 1
    return [part.tolist() for part in np.split(np.array(indices), breaks)]


def _changes(read: Callable[..., Any], code: TruthCode, planes: Sequence[Plane]) -> list[float]:
    """Give the share of labelled pixels whose id is gone two steps on, along z and along x."""
    ys, xs = (slice(max(n - 512, 0) // 2, (n + 512) // 2) for n in planes[0].shape)
    truth = np.stack([code(plane, read(plane, ys, xs))[0] for plane in planes])
    step = min(2, len(truth) - 1)
    return [
        float((ids[step:] != ids[:-step])[ids[:-step] > 0].sum() / max((ids[:-step] > 0).sum(), 1))
        for ids in (truth, truth.T)
    ]


def for_training(runner: Runner, inputs: Inputs, code: TruthCode, voxel: Voxel | None) -> str:
    """Judge a data set that was given with `--3d`."""
    inputs.require_volume()
    longest = max(runs(list(inputs.slices), inputs.chosen.step), key=len)
    if "truth" in inputs.sources and len(longest) > 1:
        source, first = inputs.sources["truth"], max(len(longest) // 2 - 8, 0)
        planes = [inputs.slices[i]["truth"] for i in longest[first : first + 16]]
        if source.url:
            across, along = runner.call("Checking the truth", _changes, Plane.read, code, planes)
        else:
            across, along = _changes(functools.partial(read_plane, source), code, planes)
        if across < 0.75:
            seen = "isotropic" if across < _NEARLY * along else "anisotropic"
            geometry = by_voxel(voxel or inputs.sources["images"].header.voxel) or seen
            note(f"Learning in 3D; the volume is {geometry} (--voxel-size says otherwise).")
            return geometry
    note(
        "The truth is 2D: its ids do not continue from slice to slice. Training a 2D model; "
        "segment --3d will join its slices by an untrained overlap rule."
    )
    return "2d"
