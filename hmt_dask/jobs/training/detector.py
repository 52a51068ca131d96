"""Choosing the detector, and lending its trainer the cluster."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..._archive import Contents
from ..._arrays import join_columns
from ..._messages import note
from ...cluster.runner import Runner
from ...cluster.work import Work
from ...detectors import PREFERRED, TRAINERS
from ...detectors.protocol import Lesson
from ...errors import InputError
from ...model.graph_maker import GraphMaker
from ...options import Options
from ...regions.geometry import Geometry
from .example import Example
from .examples import Examples
from .request import Request

_REMEDY = "pip install 'hmt-dask[unet]' on all workers"


@dataclass(frozen=True)
class _Workshop:
    """The `detectors.protocol.Workshop` of a run."""

    runner: Runner
    records: Work

    def map(self, stage: str, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return self.runner.map(stage, function, items)

    def gather(
        self,
        stage: str,
        draw: Callable[[Any], Any],
        items: Sequence[Any],
        use: Callable[[Any], Any],
    ) -> None:
        self.runner.reduce(stage, draw, items, join_columns, use)

    def stage(self, name: str, total: int) -> contextlib.AbstractContextManager[Any]:
        return self.runner.stage(name, total)


def _installed(packages: Sequence[str]) -> bool:
    return all(importlib.util.find_spec(name) for name in packages)


def _can_train(runner: Runner, name: str) -> bool:
    packages = TRAINERS[name].packages
    if runner.client and packages:
        return all(runner.client.run(_installed, packages).values())
    return _installed(packages)


def check_trainable(runner: Runner, request: Request) -> None:
    name = request.options.detector
    if name in TRAINERS and request.trains_detector and not _can_train(runner, name):
        raise InputError(
            f"`--detector {name}` needs PyTorch: {_REMEDY}, or use `--detector filters`."
        )


def _require_flat(name: str) -> None:
    if TRAINERS[name].needs_volumes:
        raise InputError(
            f"`--detector {name}` needs `--3d`, and truth whose ids continue from slice to slice. "
            "For single slices, use `--detector unet`."
        )


def _pick(runner: Runner, geometry: Geometry) -> str:
    """Give the best detector that the workers can train."""
    names = PREFERRED[geometry]
    name = next(name for name in names if _can_train(runner, name))
    note(
        f"Detector: {name}."
        + ("" if name == names[0] else f" For the better {names[0]}, {_REMEDY}.")
    )
    return name


def untrained_maker(runner: Runner, request: Request, examples: Examples) -> GraphMaker:
    """Start the model with what needs no training: its options, and the user's own detector."""
    names = request.sets[0].channel_names
    maker = GraphMaker(request.options, examples.channels, names, examples.geometry)
    if examples.given:
        return replace(maker, detector=examples.given)
    if request.options.detector != "auto" and not maker.geometry.is_volume:
        _require_flat(request.options.detector)
    if request.options.detector == "auto":
        return replace(
            maker, options=replace(maker.options, detector=_pick(runner, maker.geometry))
        )
    return maker


def _cut_patches(work: Work, options: Options, geometry: Geometry, example: Example) -> list[Any]:
    def make() -> Contents:
        block, listed = example.labelled(example.reader.pixels()), []
        for i, patch in enumerate(TRAINERS[options.detector].patches(block, options, geometry)):
            work.save(name := f"patches/{example.number}-{i}", ({}, patch))
            listed.append((name, int(patch["known"].sum())))
        return {"patches": listed}, {}

    return work.record(f"patches/{example.number}").once(make)["patches"]


def with_detector(
    runner: Runner, work: Work, maker: GraphMaker, examples: Sequence[Example]
) -> GraphMaker:
    cut = functools.partial(_cut_patches, work, maker.options, maker.geometry)
    patches = [
        patch for found in runner.map("Preparing the truth", cut, examples) for patch in found
    ]
    if not patches:
        raise InputError(
            "the truth labels no pixel that is unmasked and not blank. Check `--mask`."
        )
    trainer, lesson = TRAINERS[maker.options.detector], Lesson(patches, maker.geometry)
    detector, options = trainer.fit(_Workshop(runner, work), lesson, maker.options)
    return replace(maker, detector=detector, options=options)
