"""`convert`: any source to OME-Zarr."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..store import files, manifest, output
from ..store.arrays import Pyramid, is_done, mark_done
from ..store.pairing import select
from ..store.plane import Plane
from ..store.source import open_source
from ..store.work import Work
from . import session, staging
from .cluster import running
from .inputs import Hints, Inputs, parse_voxel
from .progress import note
from .task import spare

Job = tuple[Pyramid, int, Plane]


def _channels(plane: Plane) -> int:
    return plane.header.size("c") - plane.header.alpha


def _copy(work: Work, job: Job) -> None:
    pyramid, z, plane = job
    grid, key = pyramid.grid, files.digest(plane.stamp, plane.z, pyramid.grid, pyramid.dtype)
    if is_done(mark := pyramid.mark((z, 0, 0)), key, pyramid.url):
        return
    files.remove(mark)
    sizes: dict[str, int] = {}
    with (work.readable(plane) if plane.header.format == "memory" else plane).open() as read:
        for y in range(grid.counts[1]):
            band = read(grid.core((z, y, 0))[1], slice(None))[: _channels(plane)]
            band = band.astype(pyramid.dtype, copy=False)
            band = band.repeat(pyramid.channels // len(band), axis=0)
            for x in range(grid.counts[2]):
                box = grid.core((z, y, x))
                sizes |= pyramid.write(box, band[:, None, :, box[2]])
    mark_done(mark, key, sizes, pyramid.url)


def _pixels(planes: Sequence[Plane]) -> list[Any]:
    """Give a dtype and a count of channels that hold all these slices."""
    dtypes = {plane.dtype for plane in planes}
    counts = set(map(_channels, planes))
    if len(counts - {1}) > 1:
        odd = next(p for p in planes if _channels(p) not in (1, max(counts)))
        raise InputError(f"{odd} has other channels than the rest of its stack: save all alike.")
    return [np.result_type(*dtypes).name, max(counts)]


def _jobs(url: str, meta: Mapping[str, Any], planes: Sequence[Plane]) -> Iterator[Job]:
    places = ((p, z) for p in output.pyramids(url, meta) for z in range(p.grid.shape[0]))
    return ((pyramid, z, plane) for (pyramid, z), plane in zip(places, planes, strict=True))


def convert(
    source: Any,
    out: files.PathLike,
    *,
    labels: bool = False,
    axes: str | None = None,
    slices: str | slice | None = None,
    voxel_size: Sequence[float] | str | None = None,
    work: files.PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: files.PathLike | None = None,
) -> str:
    """Copy a source into OME-Zarr with a resolution pyramid, and return its path.

    With `labels`, values are ids: palettes are not applied, and the pyramid does not average.
    """
    hints, url, voxel = Hints(axes=axes), files.absolute(out), parse_voxel(voxel_size)
    opened = open_source(source, labels=labels, axes=axes)
    if opened.header.inner == "ucm2":
        raise InputError(f"{opened} holds contours between pixels, not images: use it as it is.")
    if opened.header.cremi and labels:
        note("The copy keeps CREMI's unlabelled ids: use it with --ignore-id=-1,-2,-3.")
    chosen = select(slices, opened.roster)
    inputs = Inputs(
        {"images": opened}, chosen, {i: {"images": opened.planes[i]} for i in chosen}, hints
    )
    planes = inputs.planes("images")
    settings = inputs.identity | {"labels": labels, "voxel size": voxel and list(voxel)}
    meta = output.describe(opened, chosen, "2d", None, voxel)
    meta |= {"format": manifest.IMAGES, "version": manifest.VERSION, "settings": settings}
    meta |= {
        "pixels": [_pixels(part) for part in ([[p] for p in planes] if meta["paths"] else [planes])]
    }
    meta |= {"finished": False, "inputs": inputs.stamp(chosen)}
    with session.holding(url, work, False, inputs.urls) as place:
        old = manifest.claim(url, manifest.IMAGES, settings, overwrite)
        if session.is_current(url, old, meta["inputs"], overwrite):
            return url
        places = inputs.first_files, [url] + [place.url] * (opened.array is not None)
        with running("convert", workers, scheduler, *places, inputs.is_small, False) as runner:
            output.create(url, meta, old)
            if opened.array is not None:
                staging.stage_array(runner, place, opened, planes)
            copy = functools.partial(spare, functools.partial(_copy, place))
            group = min(opened.header.depth, 64)
            failures = runner.map(
                "Converting", copy, _jobs(url, meta, planes), len(planes), group=group
            )
            session.conclude(url, meta, failures)
            note(f"Wrote {url}")
    return url
