"""`segment`: images to a stored result."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..learn.contours import THRESHOLD
from ..learn.trained import Trained, to_bytes
from ..store import files, manifest, output
from ..store.grid import parse_tile
from ..store.result import Result, check_threshold
from ..store.work import Work
from . import session, staging
from .cluster import running
from .geometry import by_voxel
from .inputs import Hints, Inputs, Reading, parse_voxel
from .model import Model, adapt, check_net, check_sources, choose, fingerprint, read_net
from .progress import note
from .runner import Runner
from .scene import BlockTask, Scene, run_block
from .stitching import stitch
from .task import Failure, spare
from .windows import View

Plan = list[tuple[Scene, range]]
"""Each scene, with the source indices of all slices of its pyramid."""


def _geometry(model: Model, inputs: Inputs, three_d: bool, voxel: Any) -> tuple[Model, str]:
    """Give the model as it is to run, and the geometry of the blocks."""
    trained = model._trained
    geometry = trained.recipe.geometry
    if not three_d:
        if geometry != "2d":
            raise InputError(f"{model._name} was trained on volumes: add --3d.")
        return model, geometry
    inputs.require_volume()
    seen = by_voxel(voxel or inputs.sources["images"].header.voxel)
    if not trained.lineages and (seen == "isotropic" or "superpixels" in inputs.sources):
        geometry = seen or "anisotropic"
        model = Model(
            replace(trained, recipe=replace(trained.recipe, geometry=geometry)), model._name
        )
    if geometry == "2d":
        note(
            "Joining slices by an untrained overlap rule, as the model has seen no 3D truth. "
            "Training with --3d on 3D ids does better."
        )
        return model, "anisotropic"
    if seen and seen != geometry:
        note(f"Warning: the volume is {seen}, but {model._name} was trained on an {geometry} one.")
    return model, geometry


def _plan(out: str, meta: Mapping[str, Any], inputs: Inputs, key: str, **rest: Any) -> Plan:
    plan, first = [], 0
    for pyramid in output.pyramids(out, meta):
        grid = pyramid.grid
        indices, first = inputs.chosen[first : first + grid.shape[0]], first + grid.shape[0]
        for layer in range(grid.shape[0]) if grid.geometry == "2d" else [0]:
            scene = Scene(pyramid, layer, "", **rest)
            own = files.digest(key, grid, layer, inputs.stamp(_spanned(scene, indices)))
            plan.append((replace(scene, key=own), indices))
    return plan


def _spanned(scene: Scene, indices: range) -> range:
    return (
        indices[scene.layer : scene.layer + 1] if scene.pyramid.grid.geometry == "2d" else indices
    )


def _tasks(
    plan: Plan, inputs: Inputs, reading: Reading, key: str, model: str
) -> Iterator[BlockTask]:
    """Yield the blocks, those that share a chunk of the source in a row."""
    depth = inputs.sources["images"].header.depth
    rows: dict[Any, Plan] = {}
    for scene, indices in plan:
        rows.setdefault((scene.pyramid.url, indices[scene.layer] // depth), []).append(
            (scene, indices)
        )
    for row in rows.values():
        for blocks in zip(*(scene.blocks() for scene, _ in row), strict=True):
            for (scene, indices), block in zip(row, blocks, strict=True):
                grid = scene.pyramid.grid
                box = grid.window(block)
                slices = tuple(inputs.slices[i] for i in indices[box[0]])
                view = View(slices, box, reading, scene.work, grid.counts[1:] != (1, 1))
                own = files.digest(key, grid, block, inputs.stamp(indices[box[0]]))
                yield BlockTask(scene, block, view, own, model)


def _attempt_block(task: BlockTask) -> tuple[str, Failure] | None:
    failure = spare(run_block, task)
    return failure and (task.scene.key, failure)


def _unless_done(scene: Scene) -> str | None:
    return None if scene.is_done() else scene.key


def _run(
    runner: Runner, plan: Plan, inputs: Inputs, reading: Reading, key: str, trained: Trained
) -> Sequence[Failure]:
    work = plan[0][0].work
    files.write(model := f"{work.url}/model-{key}.hmt", to_bytes(trained))
    needed = {i: s.pyramid.grid.counts[1:] != (1, 1) for s, z in plan for i in _spanned(s, z)}
    slices = {i: inputs.slices[i] for i in needed}
    divided = {i for i in needed if needed[i]}
    unread = staging.prepare(runner, work, inputs.sources, slices, reading.channels, divided)
    bad = {id(inputs.slices[i]) for i in unread}
    tasks = functools.partial(_tasks, plan, inputs, reading, key, model)
    sound = (task for task in tasks() if bad.isdisjoint(map(id, task.view.slices)))
    total = sum(math.prod(scene.pyramid.grid.span) for scene, _ in plan)
    # Several small blocks make one task, so that scheduling stays a small part of the cost.
    group = min((4 << 20) // math.prod(plan[0][0].pyramid.grid.tile), 8, total // 32) or 1
    failures = runner.map("Segmenting", _attempt_block, sound, total, group=group)
    failed = {scene for scene, _ in failures}
    whole = [s for s, z in plan if s.key not in failed and unread.keys().isdisjoint(_spanned(s, z))]
    stitch(runner, [scene for scene in whole if scene.divided])
    return [*unread.values(), *(failure for _, failure in failures)]


def segment(
    images: Any,
    out: files.PathLike | None = None,
    *,
    model: Model | files.PathLike | None = None,
    threshold: float | None = None,
    boundaries: Any = None,
    superpixels: Any = None,
    mask: Any = None,
    channels: Mapping[str, Any] | None = None,
    onnx: files.PathLike | None = None,
    slices: str | slice | None = None,
    three_d: bool = False,
    tile: int | Sequence[int] | str | None = None,
    voxel_size: Sequence[float] | str | None = None,
    work: files.PathLike | None = None,
    keep_work: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: files.PathLike | None = None,
    **options: Any,
) -> Result:
    """Segment images into OME-Zarr labels with their whole hierarchy.

    Sources are paths, URLs, or NumPy, Dask or Zarr arrays. Without `out`, the result lives in a
    temporary folder for as long as the returned object does. Without `model`, regions merge by
    their median boundary. The same call again resumes, or returns at once if it had finished.
    The keywords are the flags of `hmt segment`.
    """
    hints, changes = Hints.split(options)
    check_threshold(threshold)
    threshold = THRESHOLD if threshold is None else float(threshold)
    voxel, sides = parse_voxel(voxel_size), parse_tile(tile, three_d)
    others = {"boundaries": boundaries, "superpixels": superpixels, "mask": mask}
    inputs = Inputs.open(images, others, channels, slices, hints)
    model, geometry = _geometry(choose(model, changes), inputs, three_d, voxel)
    net = read_net(onnx, boundaries, model._trained.recipe.options.detector_views)
    if net:
        recipe = replace(model._trained.recipe, detector=net)
        model = Model(replace(model._trained, recipe=recipe, given_map=None), model._name)
    check_sources(model, inputs)
    folder = tempfile.TemporaryDirectory(prefix="hmt-") if out is None else None
    url = files.absolute(f"{folder.name}/result.zarr" if folder else out or "")
    settings = inputs.identity | {"model": fingerprint(model._trained), "threshold": threshold}
    settings |= {"3d": three_d}
    settings |= {"tile": sides and list(sides), "voxel size": voxel and list(voxel)}
    meta = output.describe(inputs.sources["images"], inputs.chosen, geometry, sides, voxel)
    meta |= {"format": manifest.RESULT, "version": manifest.VERSION, "settings": settings}
    meta |= {"model": model._name, "options": model.options, "software": __version__}
    meta |= {"finished": False, "inputs": inputs.stamp(inputs.chosen)}
    with (
        session.holding(url, work, keep_work, inputs.urls) as place,
        contextlib.ExitStack() as stack,
    ):
        old = manifest.claim(url, manifest.RESULT, settings, overwrite)
        if not session.is_current(url, old, meta["inputs"], overwrite):
            places = inputs.first_files, [url, place.url]
            runner = stack.enter_context(
                running("segment", workers, scheduler, *places, inputs.is_small)
            )
            trained, reading = adapt(model, inputs, *inputs.settle(runner))
            if net and onnx:
                check_net(net, onnx, reading.channels)
            session.conclude(
                url, meta, _write(runner, url, meta, old, inputs, reading, trained, place)
            )
            if not folder:
                note(f"Wrote {url}")
    result = Result(url)
    result._folder = folder
    return result


def _write(
    runner: Runner,
    url: str,
    meta: Mapping[str, Any],
    old: Mapping[str, Any],
    inputs: Inputs,
    reading: Reading,
    trained: Trained,
    work: Work,
) -> Sequence[Failure]:
    output.create(url, meta, old)
    key = files.digest(meta["settings"], reading, __version__)
    threshold, linkage = meta["settings"]["threshold"], trained.recipe.options.linkage
    plan = _plan(url, meta, inputs, key, threshold=threshold, linkage=linkage, work=work)
    if old:
        scenes = [scene for scene, _ in plan]
        todo = set(runner.map("Checking finished work", _unless_done, scenes, group=8))
        note(f"Resuming: {len(plan) - len(todo)} of {len(plan)} are done.")
        plan = [(scene, indices) for scene, indices in plan if scene.key in todo]
    return _run(runner, plan, inputs, reading, key, trained) if plan else []
