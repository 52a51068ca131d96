"""`report`: a result as one HTML file that works offline."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..pipeline.compiling import ensure_compiled
from ..pipeline.evaluate import evaluate, truth_for
from ..pipeline.export import delivering, guard
from ..pipeline.geometry import by_truth
from ..pipeline.inputs import (
    Hints,
    paired,
    read_plane,
    refuse_unknown,
    settle_truth,
    spread,
    truth_role,
)
from ..pipeline.progress import Progress, note
from ..pipeline.runner import Runner
from ..store import decode, files
from ..store.plane import Plane
from ..store.result import Result
from ..store.source import Source
from . import crop

_WHOLE, _SIDE = 1536, 1024
"""Slices up to the first size are shown whole, larger ones in crops of the second."""
_PIXELS, _CROPS, _BYTES = 20_000_000, 60, 18_000_000
_DECISIONS = 300
_HERE = Path(__file__).parent


def _crops(result: Result, index: int) -> list[tuple[slice, slice]]:
    height, width = result._places[index][0].grid.shape[1:]
    side = _WHOLE if max(height, width) <= _WHOLE else _SIDE
    return [
        (slice(top, min(top + side, height)), slice(left, min(left + side, width)))
        for top in range(0, height, side)
        for left in range(0, width, side)
    ]


def _sample(result: Result, labelled: list[int]) -> Iterator[tuple[int, slice, slice]]:
    """Spread crops over slices, half over those with truth, and over each slice's area."""
    ys, xs = _crops(result, 0)[0]
    budget = min(_CROPS, _PIXELS // (ys.stop * xs.stop))
    first = spread(labelled, budget // 2)
    others = [i for i in range(len(result)) if i not in first]
    chosen = sorted(first + spread(others, budget - len(first)))
    for turn, index in enumerate(chosen):
        crops = _crops(result, index)
        shift = int(turn * 0.618 * len(crops)) % len(crops)
        for ys, xs in sorted(
            spread(crops[shift:] + crops[:shift], budget // len(chosen)),
            key=lambda c: (c[0].start, c[1].start),
        ):
            yield index, ys, xs


def _images(result: Result, images: Any, hints: Hints) -> tuple[Source | None, dict[int, Plane]]:
    settings = result._meta["settings"]
    try:
        if images is None:
            source = Hints(axes=settings["reading"]["axes"]).open("images", settings["images"])
        else:
            source = hints.open("images", images)
        shapes = {
            i: p.grid.shape[1:] for i, (p, _) in zip(result._indices, result._places, strict=True)
        }
        return source, dict(enumerate(paired(result._roster, shapes, "images", source).values()))
    except InputError:
        if images is not None:
            raise
    note(f"Cannot read the images, {settings['images']}: showing boundary maps. Add --images SRC.")
    return None, {}


def _page(data: dict[str, Any]) -> str:
    parts = {
        "/*STYLE*/": (_HERE / "report.css").read_text("utf-8"),
        "/*SCRIPT*/": (_HERE / "report.js").read_text("utf-8"),
        "/*DATA*/": json.dumps(data).replace("<", "\\u003c"),  # last, as it holds users' text
    }
    page = (_HERE / "report.html").read_text("utf-8")
    for mark, text in parts.items():
        page = page.replace(mark, text, 1)
    return page


def report(
    result: Result | files.PathLike,
    out: files.PathLike,
    *,
    truth: Any = None,
    membranes: Any = None,
    images: Any = None,
    work: files.PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: files.PathLike | None = None,
    **options: Any,
) -> str:
    """Write an interactive page of a result, and return its path.

    A large result is sampled, to stay under 20 MB; its scores still cover all of the truth.
    """
    result, url = result if isinstance(result, Result) else Result(result), files.absolute(out)
    hints, rest = Hints.split(options)
    refuse_unknown(rest)
    if not url.lower().endswith((".html", ".htm")):
        raise InputError(f"--out is {url}: give a name that ends in .html.")
    guard(url, result)
    ensure_compiled()
    source, pictures = _images(result, images, hints)
    labelled, scores = {}, None
    if truth is not None or membranes is not None:
        role, given = truth_role(truth, membranes)
        labels = hints.open(role, given)
        labelled = truth_for(result, role, labels)
        code = settle_truth(Runner(None, "report"), role, labels, labelled.values(), hints)
        how: dict[str, Any] = {"work": work, "workers": workers, "scheduler": scheduler} | options
        three_d = result._meta["geometry"] != "2d" and role == "truth"
        read = functools.partial(read_plane, labels)
        three_d = three_d and by_truth(read, code, list(labelled.values())) != "2d"
        found = evaluate(result, truth, membranes=membranes, three_d=three_d, **how)
        scores = found.to_dict() | {"curves": found.curves, "volume": three_d}
    views: list[dict[str, Any]] = []
    wanted, names = list(_sample(result, list(labelled))), result.names
    progress = Progress("Drawing", len(wanted))
    for i, ys, xs in wanted:
        (pyramid, z), image, truths = result._places[i], None, None
        if source:
            image = decode.opaque(pictures[i], read_plane(source, pictures[i], ys, xs))
        if i in labelled:
            truths = code(labelled[i], read_plane(labels, labelled[i], ys, xs))
        view = crop.pack(pyramid, (slice(z, z + 1), ys, xs), result.threshold, image, truths)
        views.append(view | {"name": names[i], "slice": result._indices[i]})
        progress.advance()
    while len(views) > 1 and len(json.dumps(views)) > _BYTES:
        views = spread(views, len(views) * 4 // 5)
    decisions = [
        found | {"view": v} for v, view in enumerate(views) for found in view.pop("decisions")
    ]
    decisions.sort(key=lambda found: -found["stake"])
    total = sum(pyramid.grid.shape[1] * pyramid.grid.shape[2] for pyramid, _ in result._places)
    data = {
        "title": result.path.rpartition("/")[2],
        "about": {k: v for k, v in result._rows().items() if k != "Result"},
        "share": sum(view["rows"] * view["columns"] for view in views) / total,
        "threshold": result.threshold,
        "scores": scores,
        "decisions": decisions[:_DECISIONS],
        "views": views,
    }
    with delivering(url, overwrite) as local:
        Path(local).write_text(_page(data), "utf-8")
    note(f"Wrote {url}")
    return url
