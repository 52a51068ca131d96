"""`train`: images and truth to a model."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..learn.network import Network
from ..learn.recipe import Recipe
from ..learn.trained import Trained, to_bytes
from ..options import MERGE_OPTIONS, Options, resolve
from ..store import files
from ..store.formats import UnreadableError
from ..store.grid import Grid, Triple, parse_tile, triple
from ..store.work import Work
from . import detector, geometry, graphs, rounds, session, staging
from .cluster import running
from .inputs import Hints, Inputs, Reading, parse_voxel, refuse_unknown, truth_role, with_polarity
from .model import Model, check_net, read_net
from .progress import note
from .runner import Runner
from .windows import Example, View

_SOURCES = (
    "images",
    "truth",
    "membranes",
    "boundaries",
    "superpixels",
    "mask",
    "channels",
    "slices",
)


def _open(given: Mapping[str, Any], hints: Hints) -> Inputs:
    own, given = Hints.split(asdict(hints) | dict(given))
    refuse_unknown(given, _SOURCES)
    if "images" not in given:
        raise InputError("a further data set lacks its images: give --also images=SRC truth=SRC.")
    role, truth = truth_role(given.get("truth"), given.get("membranes"))
    others = {role: truth} | {n: given.get(n) for n in ("boundaries", "superpixels", "mask")}
    inputs = Inputs.open(given["images"], others, given.get("channels"), given.get("slices"), own)
    for plane in (plane for planes in inputs.slices.values() for plane in planes.values()):
        if plane.problem:
            raise UnreadableError(plane.problem)
    return inputs


def _views(
    inputs: Inputs, reading: Reading, kind: str, tile: Triple | None, work: Work
) -> Iterator[View]:
    indices = list(inputs.slices)
    for run in (
        [[i] for i in indices] if kind == "2d" else geometry.runs(indices, inputs.chosen.step)
    ):
        slices = tuple(inputs.slices[i] for i in run)
        grid = Grid.of(triple((len(run), *slices[0]["images"].shape)), tile, kind)
        for box in {repr(box): box for box in map(grid.window, grid.blocks())}.values():
            yield View(slices[box[0]], box, reading, work, grid.counts[1:] != (1, 1))


def _if_labelled(entry: tuple[int, View]) -> int | None:
    """A mask that shows no membrane is unpainted, and not one large cell."""
    number, view = entry
    truths = view.truths()
    return number if truths.any() and not ("membranes" in view.slices[0] and truths.all()) else None


def _labelled(runner: Runner, inputs: Inputs, views: Sequence[View]) -> list[View]:
    kept = runner.map("Finding the truth", _if_labelled, enumerate(views), len(views), group=4)
    if not kept:
        source = inputs.sources.get("truth") or inputs.sources["membranes"]
        raise InputError(f"{source} labels no pixel of any image. Check --slices and --ignore-id.")
    if len(kept) < len(views):
        note(f"Skipping {len(views) - len(kept)} of {len(views)} windows, which have no truth.")
    return [views[number] for number in kept]


def _examples(
    runner: Runner, sets: Sequence[Inputs], work: Work, three_d: bool, voxel: Any, tile: Any
) -> tuple[list[Example], Recipe, dict[str, Any] | None]:
    """Probe and stage all data sets. Also give what they fix of the model."""
    settled = [inputs.settle(runner) for inputs in sets]
    channels = max(reading.channels for reading, _ in settled)
    kinds = {
        geometry.for_training(runner, inputs, reading.truth, voxel) if three_d else "2d"
        for inputs, (reading, _) in zip(sets, settled, strict=True)
    }
    if len(kinds) > 1 or len({("boundaries" in s.sources, s.channel_names) for s in sets}) > 1:
        raise InputError("the data sets differ in geometry, boundaries or channels: train apart.")
    kind, views, given = kinds.pop(), list[View](), None
    for inputs, (reading, mean) in zip(sets, settled, strict=True):
        reading = replace(reading, channels=channels)
        found = list(
            _views(inputs, reading, kind, tile if kind != "2d" else tile and (1, *tile[1:]), work)
        )
        split = {id(planes) for view in found if view.divided for planes in view.slices}
        divided = {i for i, planes in inputs.slices.items() if id(planes) in split}
        for failure in staging.prepare(
            runner, work, inputs.sources, inputs.slices, channels, divided
        ).values():
            raise UnreadableError(failure.message)
        found = _labelled(runner, inputs, found)
        if "boundaries" in inputs.sources:
            told = inputs.hints.boundary_polarity
            dark = (
                told == "dark" if told else graphs.is_dark(runner, [Example(0, v) for v in found])
            )
            note(f"{inputs.sources['boundaries']} is {'dark' if dark else 'bright'} on boundaries.")
            found = [replace(view, reading=with_polarity(reading, dark)) for view in found]
            given = given or {"dark": dark, "mean": mean}
        views += found
    recipe = Recipe(image_channels=channels, channel_names=sets[0].channel_names, geometry=kind)
    return [Example(number, view) for number, view in enumerate(views)], recipe, given


def _with_detector(
    runner: Runner, work: Work, recipe: Recipe, examples: Sequence[Example]
) -> Recipe:
    options = recipe.options
    census = detector.cut_patches(runner, work, examples, options)
    if options.detector == "filters":
        return replace(recipe, detector=detector.train_filters(runner, work, census, options.seed))
    options = detector.settled(options, census)
    return replace(
        recipe, options=options, detector=detector.train_unet(runner, work, census, options)
    )


def _held_out(examples: Sequence[Example], count: int) -> int:
    """Give the number of the first window of the last `count` images (in 3D, blocks)."""
    starts = {id(e.view.slices[0]): e.number for e in reversed(examples)}
    if count >= len(starts):
        raise InputError(f"--validation {count} leaves none of {len(starts)} images to train on.")
    return sorted(starts.values())[-count] if count else len(examples)


def _learn(
    runner: Runner, work: Work, recipe: Recipe, examples: list[Example], own: bool
) -> Trained:
    """Run all stages. `own` says that the user brought maps or a net, and needs no detector."""
    first_held = _held_out(examples, recipe.options.validation)
    taught = examples[:first_held]
    if not own:
        recipe = _with_detector(runner, work, recipe, taught)
    cross_fitted = not own and isinstance(recipe.detector, Network)
    folds = detector.folds(recipe.options) if cross_fitted else 1
    recipe = graphs.with_watershed(runner, work, recipe, folds, taught)
    recipe = graphs.with_dictionaries(runner, work, recipe, taught)
    model = graphs.publish(work, recipe)
    superpixels = graphs.build(runner, work, model, folds, examples)
    numbers = range(len(examples))
    lineages, history = rounds.iterate(
        runner, work, recipe, model, numbers[:first_held], numbers[first_held:], superpixels
    )
    return Trained(recipe, lineages, notes={"iterations": history})


def _earlier(url: str, settings: str, detector_asked: str, overwrite: bool) -> Model | None:
    """Give the model at `url` if it has these settings; refuse what may not be replaced.

    With `overwrite`, a detector that was picked for lack of PyTorch is picked again.
    """
    if not files.info(url):
        return None
    try:
        model = Model.load(url)
    except InputError:
        if overwrite and url.endswith(".hmt") and not files.is_folder(url):
            return None
        raise InputError(
            f"{url} exists, and is not a model that can be read: choose another --out."
        ) from None
    same = model._trained.notes.get("settings") == settings
    if not (same or overwrite):
        raise InputError(f"{url} was trained with other settings. Add --overwrite to replace it.")
    settled_for = model._trained.recipe.options.detector
    improvable = overwrite and (detector_asked, settled_for) == ("auto", "filters")
    return model if same and not improvable else None


def train(
    images: Any,
    truth: Any = None,
    *,
    membranes: Any = None,
    out: files.PathLike | None = None,
    preset: str = "default",
    boundaries: Any = None,
    superpixels: Any = None,
    mask: Any = None,
    channels: Mapping[str, Any] | None = None,
    onnx: files.PathLike | None = None,
    also: Sequence[Mapping[str, Any]] = (),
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
) -> Model:
    """Train a model on images with `truth` (region ids) or `membranes` (a mask).

    Sources are paths, URLs, or NumPy, Dask or Zarr arrays. Each mapping in `also` is a further
    data set, with keys as here: "images", "truth", "slices" and so on. With `out`, the model is
    saved there, and the same call again resumes. The keywords are the flags of `hmt train`.
    """
    hints, changes = Hints.split(options)
    asked: Options = resolve(preset, changes)
    voxel, sides = parse_voxel(voxel_size), parse_tile(tile, three_d)
    net = read_net(onnx, boundaries, asked.detector_views)
    first = (images, truth, membranes, boundaries, superpixels, mask, channels, slices)
    sets = [_open(given, hints) for given in (dict(zip(_SOURCES, first, strict=True)), *also)]
    data = ([s.identity for s in sets], three_d, sides, voxel, net)
    settings = files.digest(data, asked)
    stamp = files.digest([inputs.stamp(inputs.slices) for inputs in sets])
    with contextlib.ExitStack() as stack:
        if out is None:
            out, saved = stack.enter_context(tempfile.TemporaryDirectory()) + "/model.hmt", False
        else:
            saved = True
        url, urls = files.absolute(out), [url for inputs in sets for url in inputs.urls]
        place = stack.enter_context(session.holding(url, work, keep_work, urls))
        earlier = _earlier(url, settings, asked.detector, overwrite)
        if earlier and earlier._trained.notes.get("inputs") == stamp:
            note(f"{url} is up to date.")
            return earlier
        readable = [url for inputs in sets for url in inputs.first_files]
        runner = stack.enter_context(running("train", workers, scheduler, readable, [place.url]))
        own = net is not None or boundaries is not None
        chosen = asked if own else replace(asked, detector=detector.pick(runner, asked.detector))
        examples, recipe, given = _examples(runner, sets, place, three_d, voxel, sides)
        if net and onnx:
            check_net(net, onnx, recipe.image_channels)
        recipe = replace(recipe, options=chosen, detector=net)
        early = {k: value for k, value in asdict(chosen).items() if k not in MERGE_OPTIONS}
        below = place.below(f"train-{files.digest(data, stamp, early, __version__)}")
        trained = _learn(runner, below, recipe, examples, own)
        header = sets[0].sources["images"].header
        labelled = {id(planes) for example in examples for planes in example.view.slices}
        notes: dict[str, Any] = {"images": len(labelled), "software": __version__}
        notes |= {"voxel": voxel or (header.voxel if header.physical else None)}
        notes |= {"settings": settings, "inputs": stamp} | trained.notes
        trained = replace(trained, given_map=given, notes=notes)
        files.write(url, to_bytes(trained))
        if saved:
            note(f"Wrote {url}")
    return Model(trained, url) if saved else Model(trained)
