"""The work that training does once per labelled window: map, superpixels, graph and overlaps."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, join_columns
from ..learn import dictionaries, seeding
from ..learn.channels import colour_spaces
from ..learn.recipe import Recipe
from ..learn.trained import Trained, to_bytes
from ..learn.window import Window
from ..metrics.overlap import Overlap
from ..regions.graph import RegionGraph
from ..store import files
from ..store.work import Record, Work
from . import detector
from .inputs import spread
from .model import broadcast
from .progress import note
from .runner import Runner
from .windows import Example

_TRIED = 8
"""Windows on which choices are made."""


def publish(work: Work, recipe: Recipe) -> str:
    """Store a recipe where `broadcast` finds it."""
    data = to_bytes(Trained(recipe))
    files.write(url := f"{work.url}/recipe-{files.digest(data.hex())}.hmt", data)
    return url


def _contrast(example: Example) -> Array:
    """Sum the boundary map and its weights, on boundaries and off them."""
    values = example.view.window().boundaries
    target, known = map(np.stack, zip(*detector.targets(example), strict=True))
    return np.array([((w * values).sum(), w.sum()) for w in (target * known, (1 - target) * known)])


def is_dark(runner: Runner, examples: Sequence[Example]) -> bool:
    """Tell from the truth whether the given maps are dark on boundaries."""
    on, off = np.sum(runner.map("Checking the maps", _contrast, spread(examples, _TRIED)), axis=0)
    return bool(on[0] * off[1] < off[0] * on[1])


def _window(work: Work, recipe: Recipe, folds: int, example: Example) -> tuple[Window, Array]:
    window = example.view.window().without_blanks()
    if window.boundaries is not None:
        return window, window.boundaries
    if found := work.find(name := f"boundaries/{example.number}"):
        return window, found[1]["map"]
    if folds > 1:
        boundaries = detector.cross_fitted(work, example, window, folds)
    else:
        boundaries = recipe.boundaries(window)
    work.save(name, ({}, {"map": boundaries}))
    return window, boundaries


def _try(work: Work, model: str, folds: int, example: Example) -> Any:
    def make() -> Record:
        recipe = broadcast(model).recipe
        window, boundaries = _window(work, recipe, folds, example)
        if window.superpixels is not None:
            return {"costs": None}, {}
        return {"costs": seeding.trial(recipe, window, boundaries, example.view.truths())}, {}

    return work.once(f"seeding/{example.number}", make)["costs"]


def with_watershed(
    runner: Runner, work: Work, recipe: Recipe, folds: int, examples: Sequence[Example]
) -> Recipe:
    choices = seeding.candidates(recipe.options)
    if len(choices) == 1:
        return replace(recipe, watershed=choices[0])
    task = functools.partial(_try, work, publish(work, recipe), folds)
    if costs := runner.map("Choosing superpixels", task, spread(examples, _TRIED)):
        recipe = replace(recipe, watershed=choices[int(np.sum(costs, axis=0).argmin())])
    return recipe


def _descriptors(seed: int, count: int, example: Example) -> list[Array]:
    window = example.view.window()
    z = len(window.levels) // 2
    planes = colour_spaces(window.image[:, z], window.levels[z])[1]
    return dictionaries.draw(
        planes, dictionaries.DRAWN / count / planes[0].size, (seed, example.number)
    )


def _learn_words(work: Work, recipe: Recipe, drawn: list[Array]) -> None:
    shapes = dictionaries.shapes(recipe.image_channels == 3)
    words = {
        str(i): dictionaries.learn(descriptors, count, recipe.options.seed)
        for i, (descriptors, (count, _)) in enumerate(zip(drawn, shapes, strict=True))
    }
    work.save("dictionaries", ({}, words))


def with_dictionaries(
    runner: Runner, work: Work, recipe: Recipe, examples: Sequence[Example]
) -> Recipe:
    if recipe.options.features != "paper":
        return recipe
    if not work.find("dictionaries"):
        chosen = spread(examples, 60)
        draw = functools.partial(_descriptors, recipe.options.seed, len(chosen))
        learn = functools.partial(_learn_words, work, replace(recipe, detector=None))
        list(runner.fold("Learning dictionaries", draw, chosen, None, join_columns, learn))
    words = work.load("dictionaries")[1]
    return replace(recipe, dictionaries=tuple(words[str(i)] for i in range(len(words))))


def _build(work: Work, model: str, folds: int, example: Example) -> int:
    def make() -> Record:
        recipe = broadcast(model).recipe
        window, boundaries = _window(work, recipe, folds, example)
        superpixels = recipe.superpixels(window, boundaries)
        arrays = recipe.graph(window, boundaries, superpixels)._asdict()
        truths = [truth for truth in example.view.truths() * window.inside if truth.any()]
        labelled = set()
        for k, truth in enumerate(truths):
            overlap = Overlap.between(superpixels, truth)
            arrays |= {f"{name}{k}": array for name, array in overlap._asdict().items()}
            labelled |= set(overlap.region.tolist())
        return {"truths": len(truths), "superpixels": len(labelled)}, arrays

    return work.once(f"graphs/{example.number}", make)["superpixels"]


def build(runner: Runner, work: Work, model: str, folds: int, examples: Sequence[Example]) -> int:
    """Store each window's graph, and give the count of labelled superpixels."""
    task = functools.partial(_build, work, model, folds)
    counts = runner.map("Building region graphs", task, examples)
    note(f"{sum(counts)} labelled superpixels in {len(counts)} windows.")
    return sum(counts)


def load(work: Work, number: int) -> tuple[RegionGraph, list[Overlap]]:
    meta, arrays = work.load(f"graphs/{number}")
    truths = [Overlap(*(arrays[f"{n}{k}"] for n in Overlap._fields)) for k in range(meta["truths"])]
    return RegionGraph(*(arrays[name] for name in RegionGraph._fields)), truths
