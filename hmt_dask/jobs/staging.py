"""Copying slices to where any task can read any part of them, and measuring their levels."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import dask
import numpy as np

from .. import _files as files
from .._arrays import Array
from ..cluster.runner import Runner
from ..cluster.tasks import Failure
from ..cluster.work import COPY_SIDE, Work
from ..errors import as_written
from ..io import values
from ..io.formats import UnreadableError
from ..io.formats.registry import MEMORY
from ..io.inputs import Planes
from ..io.plane import ALL, Plane, in_order, index_of
from ..io.source import Source
from ..regions.intensity import Levels, measure_levels, sample_step
from ..results.arrays import BlockArray

_AT_ONCE = 32
"""Slices of a Dask array that are computed together."""


def needs_copies(source: Source, is_tiled: bool) -> bool:
    """Tasks cannot read the caller's arrays, and read parts of most files too slowly."""
    return source.array is not None or (is_tiled and not source.header.format.in_place)


def _copy_plane(work: Work, plane: Plane) -> None:
    """Copy a slice into Zarr, band by band, unless it needs no copy or has one."""
    array, record = work.copy_of(plane)
    if plane.header.format.in_place or record.is_done():
        return
    written: dict[str, int] = {}
    with plane.open() as read:
        array.create()
        for top in range(0, plane.shape[0], COPY_SIDE):
            written |= array.write((0, top, 0), read(slice(top, top + COPY_SIDE), ALL)[:, None])
    record.save(written=written)


def _write(array: BlockArray, top: int, left: int, header: Any, part: Array) -> dict[str, int]:
    return array.write((0, top, left), in_order(np.asarray(part), header).swapaxes(0, 1))


def stage_array(runner: Runner, work: Work, source: Source, planes: Iterable[Plane]) -> None:
    """Copy an array's slices: a Dask array's on the workers, any other's from here."""
    lazy, todo = dask.is_dask_collection(source.array), list(dict.fromkeys(planes))
    for first in range(0, len(todo), _AT_ONCE):
        writes: dict[Plane, list[Any]] = {
            p: [] for p in todo[first : first + _AT_ONCE] if not work.copy_of(p)[1].is_done()
        }
        for plane, parts in writes.items():
            array, header = work.copy_of(plane)[0], plane.header
            array.create()
            for top, left in np.ndindex(*(-(-side // COPY_SIDE) for side in plane.shape)):
                top, left = top * COPY_SIDE, left * COPY_SIDE
                spans = plane.stored_spans(
                    slice(top, top + COPY_SIDE), slice(left, left + COPY_SIDE)
                )
                part = source.array[index_of(header, slice(plane.z, plane.z + 1), *spans)]
                write = functools.partial(_write, array, top, left, header)
                parts.append(dask.delayed(write)(part) if lazy else write(part))
        done = (
            dask.compute(*writes.values(), scheduler=runner.client or "synchronous")
            if lazy
            else writes.values()
        )
        for plane, parts in zip(writes, done, strict=True):
            written = {path: size for part in parts for path, size in part.items()}
            work.copy_of(plane)[1].save(written=written)


def _levels_name(planes: Planes) -> str:
    used = [(planes[role].stamp, planes[role].z) for role in ("images", "mask") if role in planes]
    return f"levels/{files.digest(used)}"


def stored_levels(work: Work, planes: Planes) -> Levels:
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
                tile = work.read(plane, slice(top, top + side), slice(left, left + side))
                row[-1].append(tile[:, -top % step :: step, -left % step :: step].copy())
    return [np.block(row) for row in rows]


def _measure(work: Work, channels: int, group: Sequence[Planes]) -> None:
    images = [planes["images"] for planes in group]
    side = COPY_SIDE if len(group) == 1 else 1024
    for planes, sample in zip(group, _samples(work, images, side), strict=True):
        mask = None
        if "mask" in planes:
            mask = values.mask(planes["mask"], _samples(work, [planes["mask"]], COPY_SIDE)[0])
        levels = measure_levels(values.image(planes["images"], sample, channels), mask)
        work.save(_levels_name(planes), ({"levels": levels}, {}))


def _prepare(work: Work, channels: int, group: Sequence[tuple[int, Planes, bool]]) -> Any:
    failed, unmeasured = {}, []
    for index, planes, measure in group:
        try:
            for plane in planes.values():
                _copy_plane(work, plane)
        except UnreadableError as error:
            failed[index] = Failure(as_written(error))
        if measure and index not in failed and not work.find(_levels_name(planes)):
            unmeasured.append((index, planes))
    try:
        if unmeasured:
            _measure(work, channels, [planes for _, planes in unmeasured])
    except UnreadableError as error:
        failed |= {index: Failure(as_written(error)) for index, _ in unmeasured}
    return failed or None


def _needs_copying(plane: Plane) -> bool:
    return not plane.header.format.in_place and plane.header.format != MEMORY


def prepare(
    runner: Runner,
    work: Work,
    sources: Mapping[str, Source],
    slices: Mapping[int, Planes],
    channels: int = 1,
    tiled: Collection[int] = (),
) -> dict[int, Failure]:
    """Stage slices, and measure the levels of the `tiled` ones, which no task reads whole.

    Returns the slices that cannot be read.
    """
    for role, source in sources.items():
        if source.array is not None:
            stage_array(runner, work, source, (planes[role] for planes in slices.values()))
        elif len(source.planes) == 1 and len(slices) > 1:  # or all tasks would copy it at once
            runner.call("Copying into Zarr", _copy_plane, work, source.planes[0])
    groups: dict[Any, list[Any]] = {}
    for index, planes in slices.items():
        if index in tiled or any(map(_needs_copying, planes.values())):
            lead = next(iter(planes.values()))
            chunk = (lead.header.url, lead.z // lead.header.depth)
            groups.setdefault(chunk, []).append((index, planes, index in tiled))
    task = functools.partial(_prepare, work, channels)
    size = 1 if tiled else min(4, 1 + len(groups) // 16)
    outcomes = runner.map("Reading slices", task, list(groups.values()), group=size)
    return {index: failure for failed in outcomes for index, failure in failed.items()}


def require_prepared(failures: Mapping[int, Failure]) -> None:
    for failure in failures.values():
        raise UnreadableError(failure.message)
