"""`evaluate`: scores of a result, of plain labels or of `ucm2` files."""

import contextlib
import functools
import math
import operator
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from .._arrays import Triple, triple
from .._files import PathLike, absolute
from .._messages import note
from ..cluster.connecting import RunOptions, running
from ..cluster.progress import Progress
from ..commands import public
from ..errors import InputError
from ..io import manifest
from ..io.formats import UnreadableError
from ..io.grid import Grid, parse_tile
from ..io.inputs import SMALL, ReadOptions, truth_role
from ..io.plane import Plane, Storage
from ..io.source import InPlace, Source, SourceLike
from ..io.values import TruthDecoder
from ..metrics.scores import Scores, even_thresholds
from ..regions.geometry import ANISOTROPIC, FLAT
from ..results.result import Result, open_result
from ..results.stored import StoredResult
from . import outputs, staging
from .probing import truth_decoder
from .scoring import counting
from .scoring.counting import Tile
from .scoring.pairs import Pairs, pairs_of_labels, truth_for
from .segment_image import Segmentation

_MOST_THRESHOLDS = 10_000

Images = Sequence[tuple[Pairs, Grid]]
"""Each slice or volume that is scored as a whole, with its blocks."""


def _as_result(given: Any) -> StoredResult | None:
    if isinstance(given, str | os.PathLike):
        meta = manifest.read(absolute(given))
        return open_result(given) if meta and meta["format"] == manifest.RESULT else None
    return open_result(given) if isinstance(given, Result) else None


def _images(pairs: Pairs, tile: Triple | None, three_d: bool) -> Images:
    first = pairs[0][0]
    has_cracks = isinstance(first, Plane) and first.header.holds_cracks
    if three_d and (has_cracks or len({truth.shape for _, truth in pairs}) > 1):
        raise InputError("`--3d` needs label images of one size: drop it.")
    images = []
    for stack in [pairs] if three_d else [[pair] for pair in pairs]:
        shape = triple((len(stack), *stack[0][1].shape))
        images.append(
            (stack, Grid.of(shape, shape if has_cracks else tile, ANISOTROPIC if three_d else FLAT))
        )
    return images


def _planes(pairs: Pairs) -> dict[int, dict[str, Plane]]:
    """List the planes that will be read, and refuse any that cannot be."""
    found = {}
    for i, (subject, truth) in enumerate(pairs):
        found[i] = {"truth": truth} | ({"labels": subject} if isinstance(subject, Plane) else {})
        for plane in found[i].values():
            if plane.problem:
                raise UnreadableError(plane.problem)
    return found


def _needs_copies(sources: Mapping[str, Source], images: Images) -> bool:
    """Tasks cannot read the caller's arrays, and read parts of most files too slowly."""
    is_tiled = any(grid.cuts_slices for _, grid in images)
    return any(
        s.array is not None or (is_tiled and not s.header.format.in_place) for s in sources.values()
    )


def _tiles(images: Images, decode: TruthDecoder, storage: Storage) -> Iterator[Tile]:
    for number, (pairs, grid) in enumerate(images):
        for block in grid.blocks():
            yield Tile(number, grid, block, tuple(pairs[grid.core(block)[0]]), decode, storage)


@public("evaluate")
def evaluate(
    result: Result | Segmentation | SourceLike,
    truth: SourceLike | None = None,
    *,
    membranes: SourceLike | None = None,
    thresholds: int = 99,
    slices: str | slice | None = None,
    three_d: bool = False,
    tile: int | Sequence[int] | str | None = None,
    work: PathLike | None = None,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    progress: Callable[[Progress], object] | None = None,
    axes: str | Mapping[str, str] | None = None,
    ignore_id: int | Sequence[int] | None = None,
    membrane_polarity: str | None = None,
    boundary_channel: int | None = None,
    boundary_max: float | None = None,
    boundary_polarity: str | None = None,
) -> Scores:
    """Score a segmentation against `truth` (region ids) or `membranes` (a mask).

    A hierarchy is cut at k / (`thresholds` + 1). Scores are means over slices or, with `three_d`,
    those of the whole volume.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Scores

    Examples
    --------
    >>> _, truth = hmt.synthetic_stack(1, 96)
    >>> hmt.evaluate(truth + 7, truth).rand_error
    0.0
    """
    arguments = dict(locals())
    options, role = ReadOptions.among(arguments), truth_role(arguments)
    if not 1 <= thresholds <= _MOST_THRESHOLDS:
        raise InputError(
            f"`--thresholds` is {thresholds}: give a count from 1 to {_MOST_THRESHOLDS}."
        )
    if three_d and role == "membranes":
        raise InputError("`--membranes` gives cells per slice, not through the stack: drop `--3d`.")
    stored, sources = _as_result(result), {"truth": options.open(role, arguments[role])}
    if stored:
        found = truth_for(stored, role, sources["truth"], slices)
        pairs: Pairs = [(stored.places[i], plane) for i, plane in found.items()]
        if stored.is_volume and not three_d:
            note("Scoring slice by slice; `--3d` scores the whole volume.")
    else:
        sources["labels"] = options.open(
            "labels", result.labels if isinstance(result, Segmentation) else result
        )
        pairs = pairs_of_labels(sources["labels"], sources["truth"], slices)
    planes, images = _planes(pairs), _images(pairs, parse_tile(tile, three_d), three_d)
    cuts, total = even_thresholds(thresholds), sum(grid.size for _, grid in images)
    readable = [source.header.url for source in sources.values() if source.url]
    readable += [stored.url] if stored else []
    small = total == 1 and math.prod(images[0][1].shape) <= SMALL
    with contextlib.ExitStack() as stack:
        copies = (
            stack.enter_context(outputs.scratch(work)) if _needs_copies(sources, images) else None
        )
        places = readable, [copies.url] if copies else []
        runner = stack.enter_context(
            running("evaluate", RunOptions.among(arguments), *places, small)
        )
        decode = truth_decoder(
            runner, role, sources["truth"], (plane for _, plane in pairs), options
        )
        if copies:
            staging.require_prepared(staging.prepare(runner, copies, sources, planes))
        count, combine = (functools.partial(f, cuts) for f in (counting.count, counting.combine))
        tiles = _tiles(images, decode, copies or InPlace())
        tally = runner.reduce("Scoring", count, tiles, combine, operator.attrgetter("tally"), total)
    if tally is None:
        raise InputError(
            f"{sources['truth']} labels no pixel of these images: check `--ignore-id`."
        )
    has_hierarchy = stored is not None or sources["labels"].header.holds_cracks
    return tally.scores(cuts if has_hierarchy else None)
