"""Bringing slices to where any task can read any part: Zarr, with each slice's levels."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import dask
import numpy as np

from .._arrays import Array
from ..regions.intensity import Levels, measure_levels, sample_step
from ..store import decode, files
from ..store.arrays import BlockArray
from ..store.formats import UnreadableError
from ..store.plane import Plane, take
from ..store.source import Source
from ..store.work import STAGED_SIDE, Work
from .runner import Runner
from .task import Failure

Slice = Mapping[str, Plane]


def _write(array: BlockArray, top: int, left: int, header: Any, part: Array) -> dict[str, int]:
    whole = slice(None)
    return array.write((0, top, left), take(part, header, whole, whole, whole).swapaxes(0, 1))


def stage_array(runner: Runner, work: Work, source: Source, planes: Iterable[Plane]) -> None:
    """Copy an array's slices: a Dask array's on the workers, any other's from here."""
    lazy, todo = dask.is_dask_collection(source.array), list(dict.fromkeys(planes))
    for first in range(0, len(todo), 32):
        writes: dict[Plane, list[Any]] = {
            p: [] for p in todo[first : first + 32] if not work.is_staged(p)
        }
        for plane, parts in writes.items():
            array, header = work.staged_array(plane), plane.header
            array.create()
            for top, left in np.ndindex(*(-(-side // STAGED_SIDE) for side in plane.shape)):
                top, left = top * STAGED_SIDE, left * STAGED_SIDE
                spans = {"z": (plane.z, plane.z + 1), "y": (top, top + STAGED_SIDE)}
                spans["x"] = (left, left + STAGED_SIDE)
                part = source.array[tuple(slice(*spans.get(a, (None,))) for a in header.axes)]
                write = functools.partial(_write, array, top, left, header)
                parts.append(dask.delayed(write)(part) if lazy else write(part))
        done = (
            dask.compute(*writes.values(), scheduler=runner.client or "synchronous")
            if lazy
            else writes.values()
        )
        for plane, parts in zip(writes, done, strict=True):
            work.mark_staged(plane, {path: size for part in parts for path, size in part.items()})


def _levels_name(planes: Slice) -> str:
    used = [(planes[role].stamp, planes[role].z) for role in ("images", "mask") if role in planes]
    return f"levels/{files.digest(used)}"


def stored_levels(work: Work, planes: Slice) -> Levels:
    return Levels(*work.load(_levels_name(planes))[0]["levels"])


def _samples(work: Work, planes: Sequence[Plane], side: int) -> list[Array]:
    """Sample whole slices at their stride, tile by tile, and across slices within a tile."""
    (height, width), step = planes[0].shape, sample_step(planes[0].shape)
    rows: list[list[list[Array]]] = [[] for _ in planes]
    for top in range(0, height, side):
        for row in rows:
            row.append([])
        for left in range(0, width, side):
            for plane, row in zip(planes, rows, strict=True):
                tile = work.readable(plane).read(slice(top, top + side), slice(left, left + side))
                row[-1].append(tile[:, -top % step :: step, -left % step :: step].copy())
    return [np.block(row) for row in rows]


def _measure(work: Work, channels: int, group: Sequence[Slice]) -> None:
    images = [planes["images"] for planes in group]
    side = STAGED_SIDE if len(group) == 1 else 1024
    for planes, sample in zip(group, _samples(work, images, side), strict=True):
        mask = None
        if "mask" in planes:
            mask = decode.mask(planes["mask"], _samples(work, [planes["mask"]], STAGED_SIDE)[0])
        levels = measure_levels(decode.image(planes["images"], sample, channels), mask)
        work.save(_levels_name(planes), ({"levels": levels}, {}))


def _prepare(work: Work, channels: int, group: Sequence[tuple[int, Slice, bool]]) -> Any:
    failed, unmeasured = {}, []
    for index, planes, measure in group:
        try:
            for plane in planes.values():
                work.stage(plane)
        except UnreadableError as error:
            failed[index] = Failure(str(error))
        if measure and index not in failed and not work.find(_levels_name(planes)):
            unmeasured.append((index, planes))
    try:
        if unmeasured:
            _measure(work, channels, [planes for _, planes in unmeasured])
    except UnreadableError as error:
        failed |= {index: Failure(str(error)) for index, _ in unmeasured}
    return failed or None


def prepare(
    runner: Runner,
    work: Work,
    sources: Mapping[str, Source],
    slices: Mapping[int, Slice],
    channels: int = 1,
    divided: Any = (),
) -> dict[int, Failure]:
    """Stage slices, and measure the levels of the `divided` ones, which no task reads whole.

    Returns the slices that cannot be read.
    """
    for role, source in sources.items():
        if source.array is not None:
            stage_array(runner, work, source, (planes[role] for planes in slices.values()))
        elif len(source.planes) == 1 and len(slices) > 1:  # shared, so not to be raced for
            runner.call("Copying into Zarr", work.stage, source.planes[0])
    groups: dict[Any, list[Any]] = {}
    for index, planes in slices.items():
        if index in divided or any(
            p.header.format not in ("zarrs", "memory") for p in planes.values()
        ):
            lead = next(iter(planes.values()))
            chunk = (lead.header.url, lead.z // lead.header.depth)
            groups.setdefault(chunk, []).append((index, planes, index in divided))
    task = functools.partial(_prepare, work, channels)
    size = 1 if divided else min(4, 1 + len(groups) // 16)
    outcomes = runner.map("Reading slices", task, list(groups.values()), group=size)
    return {index: failure for failed in outcomes for index, failure in failed.items()}
