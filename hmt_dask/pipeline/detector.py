"""Training a boundary detector on the cluster, in resumable steps."""

import functools
import importlib.util
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, generator, join_columns, to_byte
from ..errors import HmtError, InputError
from ..learn import perceptron
from ..learn.network import Network
from ..learn.perceptron import Perceptrons
from ..learn.targets import Patch, boundary_target, column_folds, patches
from ..learn.window import Window
from ..options import Options
from ..regions.filters import gaussian
from ..regions.labels import dense
from ..store import files
from ..store.work import Record, Work
from .inputs import spread
from .progress import note
from .runner import Runner
from .windows import Example

_ROUND = 200
"""Steps of the U-Net between checkpoints."""
_POOL = 96
"""Patches in memory during those."""
_FOLDS, _PLENTY = 2, 25_000_000
"""Folds by default, below the count of known pixels that is too much for the net to memorise.

Below it crops are warped too, which with plenty of truth only makes the task harder.
"""

Census = Sequence[tuple[str, int]]
"""The record of each patch, and its count of known pixels."""


def _known(census: Census) -> int:
    return sum(count for _, count in census)


def _has_torch() -> bool:
    return all(importlib.util.find_spec(name) for name in ("torch", "onnx"))


def pick(runner: Runner, asked: str) -> str:
    if asked == "filters":
        return asked
    able = all(runner.client.run(_has_torch).values()) if runner.client else _has_torch()
    remedy = "pip install 'hmt-dask[unet]' on all workers"
    if asked == "unet" and not able:
        raise InputError(f"--detector unet needs PyTorch: {remedy}, or use --detector filters.")
    if asked == "auto":
        note("Detector: unet." if able else f"Detector: filters. For the better unet, {remedy}.")
    return "unet" if able else "filters"


def targets(example: Example) -> list[tuple[Array, Array]]:
    """Give each slice's boundary target, and where it is known."""
    membranes = "membranes" in example.view.slices[0]
    slices = example.view.truths().swapaxes(0, 1)
    return [boundary_target(dense(truths)[1], membranes) for truths in slices]


def _usable(example: Example, window: Window) -> list[tuple[Array, Array]]:
    """Give `targets`, unknown where the window is masked or blank."""
    layers = zip(targets(example), window.inside, window.levels, strict=True)
    return [(target, known & inside & (own.spread > 0)) for (target, known), inside, own in layers]


def folds(options: Options) -> int:
    return options.folds or _FOLDS


def _cut(work: Work, count: int, example: Example) -> Census:
    def make() -> Record:
        window, census = example.view.window(), []
        for z, (target, known) in enumerate(_usable(example, window)):
            for i, patch in enumerate(patches(window.image[:, z], target, known, count)):
                work.save(name := f"patches/{example.number}-{z}-{i}", ({}, patch._asdict()))
                census.append((name, int(patch.known.sum())))
        return {"census": census}, {}

    return work.once(f"patches/{example.number}", make)["census"]


def cut_patches(
    runner: Runner, work: Work, examples: Sequence[Example], options: Options
) -> Census:
    cut = functools.partial(_cut, work, folds(options))
    found = runner.map("Preparing the truth", cut, examples)
    if not any(found):
        raise InputError("the truth labels no pixel that is unmasked and not blank. Check --mask.")
    return [entry for census in found for entry in census]


def _patch(work: Work, name: str) -> Patch:
    return Patch(**work.load(name)[1])


def _perceptrons(work: Work, stages: int) -> Perceptrons:
    records = (work.load(f"perceptron-{stage}")[1] for stage in range(stages))
    return Perceptrons(tuple(tuple(r[str(i)] for i in range(len(r))) for r in records))


def _draw(work: Work, stage: int, share: float, seed: int, entry: tuple[int, str]) -> tuple:
    return _perceptrons(work, stage).sample(_patch(work, entry[1]), share, (seed, stage, entry[0]))


def _fit(work: Work, stage: int, seed: int, drawn: list[Array]) -> None:
    layers = _perceptrons(work, stage).fit_next(drawn[0], drawn[1], seed).stages[-1]
    work.save(f"perceptron-{stage}", ({}, {str(i): layer for i, layer in enumerate(layers)}))


def train_filters(runner: Runner, work: Work, census: Census, seed: int) -> Perceptrons:
    census = spread(census, _POOL)  # which also makes it one batch, and so one fit
    share = perceptron.PIXELS / _known(census)
    entries = list(enumerate(name for name, _ in census))
    for stage in range(perceptron.STAGES):
        if not work.find(f"perceptron-{stage}"):
            draw = functools.partial(_draw, work, stage, min(share, 1.0), seed)
            fit = functools.partial(_fit, work, stage, seed)
            list(
                runner.fold(
                    f"Training detector stage {stage + 1}", draw, entries, None, join_columns, fit
                )
            )
    return _perceptrons(work, perceptron.STAGES)


def settled(options: Options, census: Census) -> Options:
    """Fill in the U-Net's options from the amount of truth: 3,400 steps for 20 slices of 512²."""
    pixels = _known(census)
    steps = options.detector_steps or int(np.clip(round(1.5 * pixels**0.5, -2), 600, 6000))
    count = folds(options) if options.folds or pixels < _PLENTY else 1
    return replace(options, detector_steps=steps, folds=count)


def _advance(work: Work, census: Census, options: Options, job: tuple[int, int, list[int]]) -> None:
    """Take nets through one round. Net -1 learns from all; net k never sees fold k."""
    from ..learn import augment, unet

    (turn, turns, nets), pool = job, None
    variety = augment.Variety(options.detector_zoom, _known(census) < _PLENTY)
    for net in nets:
        meta, state = work.find(f"unet{net}") or ({"turns": 0}, None)
        if meta["turns"] > turn:
            continue
        if pool is None:
            chosen = generator(options.seed, turn).permutation(len(census))[:_POOL]
            pool = [_patch(work, census[i][0]) for i in sorted(chosen)]
        share = 1 if net < 0 else len(nets)
        total = max((options.detector_steps or 0) // share, turns)
        if meta["turns"] < turn:
            raise HmtError(f"{work.path(f'unet{net}')} has gone. Run the same command again.")
        first = total * turn // turns
        seen = pool if net < 0 else [part for patch in pool for part in patch.without(net)] or pool
        steps, seed = range(first, total * (turn + 1) // turns), options.seed + net + 1
        threads = 2 if options.folds == 1 else 1  # or the folds' nets take the second core
        state = unet.train_steps(seen, state, steps, total, seed, variety, threads)
        work.save(f"unet{net}", ({"turns": turn + 1}, state))


def _export(work: Work, net: int) -> None:
    from ..learn.unet_export import to_onnx

    files.write(f"{work.url}/unet{net}.onnx", to_onnx(work.load(f"unet{net}")[1]))


def _net(work: Work, net: int, views: int = 1) -> Network:
    return Network(files.read(f"{work.url}/unet{net}.onnx") or b"", views)


def train_unet(runner: Runner, work: Work, census: Census, options: Options) -> Network:
    """Train the net on one worker and, beside it, the nets of all folds on another."""
    steps, count = options.detector_steps or 0, folds(options)
    turns, others = -(-steps // _ROUND), list(range(count)) * (count > 1)
    advance = functools.partial(_advance, work, census, options)
    done = min((work.find(f"unet{net}") or [{"turns": 0}])[0]["turns"] for net in (-1, *others))
    with runner.stage("Training the U-Net", steps) as progress:
        for turn in range(done, turns):
            runner.map("U-Net", advance, [(turn, turns, nets) for nets in ([-1], others)])
            progress.update(steps * (turn + 1) // turns)
    runner.map("Exporting the U-Net", functools.partial(_export, work), [-1, *others])
    return _net(work, -1, options.detector_views)


def cross_fitted(work: Work, example: Example, window: Window, count: int) -> Array:
    """Average the net's map with that of the nets which never saw each of `count` bands.

    The first is better than the map of a new image; the others learned from less, and are worse.
    """
    out = np.stack([_net(work, -1)(image) for image in window.image.swapaxes(0, 1)])
    bands = np.array([column_folds(known, count) for _, known in _usable(example, window)])
    for fold in range(count):
        net = _net(work, fold)
        for z, band in enumerate(bands):
            out[z] += net(window.image[:, z]) * gaussian((band == fold)[None], 4.0)
    return to_byte(out / 2)
