"""Iterative training: trees, samples, a reduction without duplicates, a fit, and again."""

import functools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..learn import contours, forests, samples
from ..learn.recipe import Recipe
from ..learn.samples import Samples
from ..learn.trained import classifier_record
from ..metrics.scores import MERGE, SPLIT, Tally, compare, even_thresholds, sweep
from ..store import files
from ..store.work import Record, Work
from ..tree.classifier import UNTRAINED, Classifier
from . import graphs
from .model import broadcast
from .progress import note
from .runner import Runner

_FEW = 20_000
"""With fewer superpixels than this, merges alone are too few to learn from."""

Gathered = tuple[Samples, list[float]]
"""Samples, and the VI of each tree that gave some."""


@functools.lru_cache(maxsize=2)
def _classifier(work: Work, name: str, stamp: str) -> Classifier:
    meta, arrays = work.load(name)
    return Classifier.of(arrays, meta["median_size"], meta["boosted"])


@dataclass(frozen=True)
class Round:
    """Iteration `t` of one detail level. Its methods are tasks; they share all through `work`."""

    work: Work
    model: str
    level: int
    t: int
    edges: bool
    """Whether the edges between superpixels are samples too."""

    @property
    def recipe(self) -> Recipe:
        return broadcast(self.model).recipe

    def name(self, kind: str, t: int | None = None) -> str:
        recipe = self.model.rpartition("/")[2].removesuffix(".hmt")
        return f"{recipe}/{self.level}-{self.t if t is None else t}/{kind}"

    def classifier(self, t: int) -> Classifier:
        name = self.name("classifier", t)
        return (
            _classifier(self.work, name, files.stamp(self.work.path(name))) if t >= 0 else UNTRAINED
        )

    def collect(self, number: int) -> Gathered:
        recipe, options = self.recipe, self.recipe.options
        graph, truths = graphs.load(self.work, number)
        chosen = samples.at_detail(truths, self.level, options.detail_levels)
        tree, _, features = contours.grow(recipe, graph, self.classifier(self.t - 1), True)
        found = [samples.collect(graph, tree, features, chosen, options, number)]
        if self.t == 0 and self.edges:
            features = recipe.features.of_edges(graph)
            found.append(samples.collect(graph, tree, features, chosen, options, number, True))
        cut = np.append(0, tree.regions(tree.heights <= contours.THRESHOLD))
        scores = [compare(truth, cut[truth.region])[[SPLIT, MERGE]].sum() for truth in chosen]
        return samples.pool(found, options.max_samples), scores

    def combine(self, parts: list[Gathered]) -> Gathered:
        pooled = samples.pool([part[0] for part in parts], self.recipe.options.max_samples)
        return pooled, [score for part in parts for score in part[1]]

    def keep(self, gathered: Gathered) -> tuple[str, list[float]]:
        self.work.save(name := self.name(f"batch-{uuid.uuid4().hex}"), ({}, gathered[0]._asdict()))
        return name, gathered[1]

    def _samples(self, name: str) -> Samples:
        return Samples(**self.work.load(name)[1])

    def pool(self, batches: Sequence[str], vi: float) -> None:
        """Add this iteration's batches to the samples of all earlier ones."""
        first, *others = [self.name("samples", self.t - 1)] * (self.t > 0) + list(batches)
        pooled = self._samples(first)
        for name in others:
            pooled = samples.pool([pooled, self._samples(name)], self.recipe.options.max_samples)
        if not len(pooled.key):
            raise InputError(
                "the truth covers no two neighbouring superpixels, so there is nothing to learn "
                "from. Label a larger area, and check --ignore-id and --mask."
            )
        about = {"samples": len(pooled.key), "duplicates": pooled.duplicates, "training_vi": vi}
        self.work.save(self.name("samples"), (about, pooled._asdict()))

    def fit(self, part: forests.Part) -> None:
        def make() -> Record:
            pooled, seeds = self._samples(self.name("samples")), (self.level, self.t)
            options, trends = self.recipe.options, self.recipe.features.trends
            return classifier_record(forests.fit_part(pooled, part, options, seeds, trends))

        self.work.once(self.name(f"part-{part.size_class}-{part.first}"), make)

    def assemble(self, about: dict[str, Any]) -> None:
        options = self.recipe.options
        names = [self.name(f"part-{p.size_class}-{p.first}") for p in forests.parts(options)]
        parts = [Classifier.of(arrays, **meta) for meta, arrays in map(self.work.load, names)]
        meta, arrays = classifier_record(forests.assemble(parts, options))
        self.work.save(self.name("classifier"), (meta | {"about": about}, arrays))


def _meta(work: Work, name: str) -> dict[str, Any] | None:
    record = files.read_record(work.path(name), arrays=False)
    return record[0] if record else None


def _play(runner: Runner, turn: Round, numbers: Sequence[int], recipe: Recipe) -> dict[str, Any]:
    """Run a round unless it has been run, and give its counts."""
    if done := _meta(turn.work, turn.name("classifier")):
        return done["about"]
    title = f"Iteration {turn.t}" + f", level {turn.level + 1}" * (recipe.options.detail_levels > 1)
    if not turn.work.find(turn.name("samples")):
        stage, group = f"{title}: samples", min(4, 1 + len(numbers) // 32)
        kept = list(runner.fold(stage, turn.collect, numbers, None, turn.combine, turn.keep, group))
        scores = [score for _, part in kept for score in part]
        vi = float(np.mean(scores or 0))
        runner.call(f"{title}: pooling", turn.pool, [name for name, _ in kept], vi)
    about = _meta(turn.work, turn.name("samples")) or {}
    runner.map(f"{title}: fitting", turn.fit, forests.parts(recipe.options))
    runner.call(f"{title}: assembling", turn.assemble, about)
    return about


def _validate(turns: Sequence[Round], number: int) -> Tally | None:
    recipe = turns[0].recipe
    graph, truths = graphs.load(turns[0].work, number)
    lineages = [[turn.classifier(t) for t in range(turn.t + 1)] for turn in turns]
    strength = contours.accumulate(recipe, graph, lineages)[1]
    hierarchy = contours.hierarchy_of(graph, strength, recipe.options.linkage)
    curves = np.array([sweep(truth, hierarchy, even_thresholds(49)) for truth in truths])
    return Tally.of(curves, curves[:, 0]) if truths else None


def iterate(
    runner: Runner,
    work: Work,
    recipe: Recipe,
    model: str,
    train: Sequence[int],
    held: Sequence[int],
    superpixels: int,
) -> tuple[tuple[tuple[Classifier, ...], ...], list[dict[str, Any]]]:
    """Give each level's classifiers, and the counts and scores of each iteration.

    With windows `held` out, stop at the first iteration that does not lower their best VI.
    """
    options, history = recipe.options, list[dict[str, Any]]()
    edges = options.forest == "boosted" and superpixels < _FEW
    for t in range(options.iterations + 1):
        turns = [Round(work, model, level, t, edges) for level in range(options.detail_levels)]
        counts = [_play(runner, turn, train, recipe) for turn in turns]
        row: dict[str, Any] = {"iteration": t}
        row |= {name: sum(count[name] for count in counts) for name in ("samples", "duplicates")}
        row["training_vi"] = float(np.mean([count["training_vi"] for count in counts]))
        text = (
            f"Iteration {t}: {row['samples']} samples, {row['duplicates']} duplicates dropped; "
            f"its trees have VI {row['training_vi']:.3f} on the training images"
        )
        if tallies := held and runner.map("Validating", functools.partial(_validate, turns), held):
            row["validation_vi"] = functools.reduce(Tally.plus, tallies).scores(None).vi.ods
            text += f", the model {row['validation_vi']:.3f} on the held-out ones"
        note(text + ".")
        if tallies and history and row["validation_vi"] >= history[-1]["validation_vi"]:
            note(f"No longer improving: keeping iterations 0 to {t - 1}.")
            break
        history.append(row)
        runner.publish(iterations=history)
    return tuple(tuple(turn.classifier(t) for t in range(len(history))) for turn in turns), history
