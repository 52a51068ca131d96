"""The work that training does once per example: its prediction, superpixels, graph and overlaps."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._archive import Contents, matrices
from ..._arrays import Array, join_columns, spread
from ..._messages import note
from ...cluster.runner import Runner
from ...cluster.work import SharedModel, Work
from ...detectors import TRAINERS
from ...detectors.protocol import Prediction
from ...learn import dictionaries, seeding
from ...metrics.overlap import Overlap
from ...model.channels import colour_spaces
from ...model.graph_maker import GraphMaker
from ...model.pixels import Pixels
from ...model.segmenter import Segmenter
from ...regions.graph import RegionGraph
from .examples import TRIED, Example

_DICTIONARY_EXAMPLES = 60


@dataclass(frozen=True)
class _GraphTasks:
    work: Work
    model: SharedModel
    cross_fit: bool
    """Whether the detector was trained on these examples."""

    def _predicted(self, example: Example) -> tuple[Pixels, Prediction]:
        maker, pixels = self.model.load().maker, example.reader.pixels().without_blanks()
        detector, record = maker.detector, self.work.record(f"predictions/{example.number}")
        if detector.needs:  # the user's maps are stored already
            return pixels, detector.predict(pixels.image, pixels.maps)
        if found := record.find():
            return pixels, detector.outputs.prediction(found[1])
        if self.cross_fit:
            trainer, block = TRAINERS[maker.options.detector], example.labelled(pixels)
            prediction = trainer.cross_fitted(self.work, detector, maker.options, block)
        else:
            prediction = detector.predict(pixels.image, pixels.maps)
        record.save(({}, prediction.arrays()))
        return pixels, prediction

    def try_watersheds(self, example: Example) -> list[float] | None:
        """Give the cost of each candidate, unless the example brings its own superpixels."""

        def make() -> Contents:
            maker, (pixels, prediction) = self.model.load().maker, self._predicted(example)
            if pixels.superpixels is not None:
                return {"costs": None}, {}
            makers = (replace(maker, watershed=how) for how in seeding.candidates(maker.options))
            tried = (one.superpixels(pixels, prediction.boundaries) for one in makers)
            truths = example.reader.truths()
            return {"costs": [seeding.cost(superpixels, truths) for superpixels in tried]}, {}

        return self.work.record(f"seeding/{example.number}").once(make)["costs"]

    def build(self, example: Example) -> int:
        """Store the example's graph with its overlaps, and count its labelled superpixels."""

        def make() -> Contents:
            pixels, prediction = self._predicted(example)
            _, superpixels, graph = self.model.load().maker.divide(pixels, prediction)
            truths = [truth for truth in example.reader.truths() * pixels.inside if truth.any()]
            arrays, labelled = graph._asdict(), set()
            for k, truth in enumerate(truths):
                overlap = Overlap.between(superpixels, truth)
                arrays |= {f"{name}{k}": array for name, array in overlap._asdict().items()}
                labelled |= set(overlap.region.tolist())
            return {"truths": len(truths), "superpixels": len(labelled)}, arrays

        return self.work.record(f"graphs/{example.number}").once(make)["superpixels"]


def with_watershed(
    runner: Runner, work: Work, maker: GraphMaker, examples: Sequence[Example], cross_fit: bool
) -> GraphMaker:
    choices = seeding.candidates(maker.options)
    if len(choices) == 1:
        return replace(maker, watershed=choices[0])
    tasks = _GraphTasks(work, work.share(Segmenter(maker)), cross_fit)
    if costs := runner.map("Choosing superpixels", tasks.try_watersheds, spread(examples, TRIED)):
        return replace(maker, watershed=choices[int(np.sum(costs, axis=0).argmin())])
    return maker


def _descriptors(seed: int, examples: int, example: Example) -> list[Array]:
    pixels = example.reader.pixels()
    z = len(pixels.levels) // 2
    planes = colour_spaces(pixels.image[:, z], pixels.levels[z])[1]
    share = dictionaries.DRAWN / examples / planes[0].size
    return dictionaries.draw(planes, share, (seed, example.number))


def _learn_words(work: Work, colour: bool, seed: int, drawn: list[Array]) -> None:
    counts = [count for count, _ in dictionaries.shapes(colour)]
    words = (dictionaries.learn(*both, seed) for both in zip(drawn, counts, strict=True))
    work.save("dictionaries", ({}, {str(i): one for i, one in enumerate(words)}))


def with_dictionaries(
    runner: Runner, work: Work, maker: GraphMaker, examples: Sequence[Example]
) -> GraphMaker:
    """Learn the words of the paper's texture features, if the model uses those."""
    if not maker.features.uses:
        return maker
    if not work.find("dictionaries"):
        chosen, seed = spread(examples, _DICTIONARY_EXAMPLES), maker.options.seed
        draw = functools.partial(_descriptors, seed, len(chosen))
        learn = functools.partial(_learn_words, work, maker.image_channels == 3, seed)
        runner.reduce("Learning dictionaries", draw, chosen, join_columns, learn)
    return replace(maker, dictionaries=matrices("", work.load("dictionaries")[1]))


def build(
    runner: Runner, work: Work, model: SharedModel, examples: Sequence[Example], cross_fit: bool
) -> int:
    """Store each example's graph, and give the count of labelled superpixels."""
    counts = runner.map(
        "Building region graphs", _GraphTasks(work, model, cross_fit).build, examples
    )
    note(f"{sum(counts)} labelled superpixels in {len(counts)} blocks.")
    return sum(counts)


def load(work: Work, number: int) -> tuple[RegionGraph, list[Overlap]]:
    meta, arrays = work.load(f"graphs/{number}")
    truths = [Overlap(*(arrays[f"{n}{k}"] for n in Overlap._fields)) for k in range(meta["truths"])]
    return RegionGraph(*(arrays[name] for name in RegionGraph._fields)), truths
