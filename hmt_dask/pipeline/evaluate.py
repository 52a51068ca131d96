"""`evaluate`: scores of a result, of plain labels or of `ucm2` files."""

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import InputError
from ..metrics.scores import Scores, even_thresholds
from ..store import files, manifest
from ..store.decode import TruthCode
from ..store.formats import UnreadableError
from ..store.grid import Grid, Triple, parse_tile, triple
from ..store.pairing import pair, select
from ..store.plane import Plane
from ..store.result import Result
from ..store.source import Source
from ..store.work import Work
from . import counting, staging
from .cluster import running
from .counting import Subject, Tile
from .in_memory import Segmentation
from .inputs import SMALL, Hints, paired, refuse_unknown, settle_truth, truth_role
from .progress import note

Pairs = Sequence[tuple[Subject, Plane]]


def truth_for(result: Result, role: str, truth: Source, slices: Any = None) -> dict[int, Plane]:
    """Pair truth with a result; the keys count the result's own images."""
    wanted = select(slices, result._roster)
    place = {index: i for i, index in enumerate(result._indices) if index in wanted}
    if not place:
        raise InputError(f"--slices selects none of the slices that {result.path} holds: drop it.")
    shapes = {index: result._places[i][0].grid.shape[1:] for index, i in place.items()}
    return {
        place[index]: plane for index, plane in paired(result._roster, shapes, role, truth).items()
    }


def _pairs_of_labels(labels: Source, truth: Source, slices: Any) -> Pairs:
    chosen = select(slices, truth.roster)
    found = pair(truth.roster, chosen, labels.roster)
    if not found:
        raise InputError(f"{labels} has nothing for the chosen slices of {truth}: change --slices.")
    if slices is None and len(found) < len(labels.planes):
        note(f"Skipping {len(labels.planes) - len(found)} images, which have no truth.")
    pairs = [(labels.planes[j], truth.planes[i]) for i, j in found.items()]
    for ours, theirs in pairs:
        if ours.shape != theirs.shape and not (ours.problem or theirs.problem):
            raise InputError(
                f"{ours} has shape {ours.shape}, but {theirs} has shape {theirs.shape}. "
                "Give labels and truth of one size."
            )
    return pairs


def _grid(scene: Pairs, tile: Triple | None, three_d: bool) -> Grid:
    subject, truth = scene[0]
    shape = triple((len(scene), *truth.shape))
    whole = isinstance(subject, Plane) and subject.header.inner == "ucm2"
    return Grid.of(shape, shape if whole else tile, "anisotropic" if three_d else "2d")


def _tiles(
    scenes: Sequence[tuple[Pairs, Grid]], code: TruthCode, work: Work | None
) -> Iterator[Tile]:
    for number, (scene, grid) in enumerate(scenes):
        for block in grid.blocks():
            yield Tile(number, grid, block, tuple(scene[grid.core(block)[0]]), code, work)


def _as_result(given: Any) -> Result | None:
    if isinstance(given, str | os.PathLike):
        meta = manifest.read(files.absolute(given))
        return Result(given) if meta and meta["format"] == manifest.RESULT else None
    return given if isinstance(given, Result) else None


def _same(state: counting.State) -> counting.State:
    return state


def evaluate(
    result: Any,
    truth: Any = None,
    *,
    membranes: Any = None,
    thresholds: int = 99,
    slices: str | slice | None = None,
    three_d: bool = False,
    tile: int | Sequence[int] | str | None = None,
    work: files.PathLike | None = None,
    workers: int | None = None,
    scheduler: files.PathLike | None = None,
    **options: Any,
) -> Scores:
    """Score a result, any label source, or `ucm2` files against `truth` or `membranes`.

    The hierarchy is cut at k / (`thresholds` + 1). Scores are means over slices or, with
    `three_d`, those of the whole volume. The keywords are the flags of `hmt evaluate`.
    """
    hints, rest = Hints.split(options)
    refuse_unknown(rest)
    if not 1 <= thresholds <= 10_000:
        raise InputError(f"--thresholds is {thresholds}: give a count from 1 to 10000.")
    role, given = truth_role(truth, membranes)
    if three_d and role == "membranes":
        raise InputError("--membranes gives cells per slice, not through the stack: drop --3d.")
    stored, sources = _as_result(result), {"truth": hints.open(role, given)}
    if stored:
        found = truth_for(stored, role, sources["truth"], slices)
        pairs: Pairs = [(stored._places[i], plane) for i, plane in found.items()]
        if stored._meta["geometry"] != "2d" and not three_d:
            note("Scoring slice by slice; --3d scores the whole volume.")
    else:
        labels = result.labels if isinstance(result, Segmentation) else result
        sources["labels"] = hints.open("labels", labels)
        pairs = _pairs_of_labels(sources["labels"], sources["truth"], slices)
    planes = {
        i: {"truth": plane} | ({"labels": subject} if isinstance(subject, Plane) else {})
        for i, (subject, plane) in enumerate(pairs)
    }
    for plane in (plane for both in planes.values() for plane in both.values() if plane.problem):
        raise UnreadableError(plane.problem)
    ranked = stored is not None or sources["labels"].header.inner == "ucm2"
    if three_d and (len({plane.shape for _, plane in pairs}) > 1 or (ranked and not stored)):
        raise InputError("--3d needs label images of one size: drop it.")
    sides = parse_tile(tile, three_d)
    scenes = [(s, _grid(s, sides, three_d)) for s in ([pairs] if three_d else [[p] for p in pairs])]
    cuts, total = even_thresholds(thresholds), sum(grid.size for _, grid in scenes)
    with contextlib.ExitStack() as stack:
        place = None
        formats = {source.header.format for source in sources.values()} - {"zarrs"}
        if "memory" in formats or (formats and any(g.counts[1:] != (1, 1) for _, g in scenes)):
            base = stack.enter_context(tempfile.TemporaryDirectory(prefix="hmt-"))
            place = Work.of(base, work or base)
            stack.callback(files.remove, place.url)
        readable = [source.header.url for source in sources.values() if source.url]
        readable += [stored.path] if stored else []
        small = total == 1 and math.prod(scenes[0][1].shape) <= SMALL
        outputs = [place.url] if place else []
        runner = stack.enter_context(
            running("evaluate", workers, scheduler, readable, outputs, small)
        )
        code = settle_truth(runner, role, sources["truth"], (plane for _, plane in pairs), hints)
        for failure in staging.prepare(runner, place, sources, planes).values() if place else ():
            raise UnreadableError(failure.message)
        count, combine = (functools.partial(f, cuts) for f in (counting.count, counting.combine))
        states = runner.fold("Scoring", count, _tiles(scenes, code, place), total, combine, _same)
        tally = functools.reduce(lambda a, b: combine([a, b]), states).tally
    if tally is None:
        raise InputError(f"{sources['truth']} labels no pixel of these images: check --ignore-id.")
    return tally.scores(cuts if ranked else None)
