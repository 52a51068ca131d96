"""Training the `stack` detector: a U-Net that sees neighbouring slices."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, to_byte
from ...common.options import Options
from ...regions.filters import gaussian
from ...regions.geometry import Geometry
from ...regions.labels import dense
from ..protocol import Detector, Prediction, Records, Trainer, TrainingData, Workers
from ..stack import StackNet
from ..targets import CONTACT, LabelledBlock, Zero, column_folds, spans, touching
from . import rounds
from .trainer import BAND_BLUR, with_defaults

UNKNOWN = -1
"""The id of voxels that teach nothing."""
_MOST_STEPS = 8000
_POOL = 12
_SLABS = {True: ((16, 4), (640, 32), (640, 32)), False: ((160, 32),) * 3}
"""The size and the overlap of slabs along each axis, for thick sections and for others."""


class Slab(NamedTuple):
    """A piece of a labelled volume. The first four arrays end in the axes (Z, Y, X)."""

    image: Array
    """(C, Z, Y, X) float16."""
    target: Array
    """The boundary map, uint8."""
    ids: Array
    """int32; 0 is in no object."""
    known: Array
    fold: Array
    """The fold of each column."""
    linked: Array
    """One bool: whether an object keeps its id from slice to slice."""


def _network(records: Records, net: int) -> StackNet:
    return StackNet.restore(*rounds.exported(records, net), 0)


def _bands(known: Array, folds: int) -> Array:
    return column_folds(known.reshape(-1, known.shape[-1]), folds)


def _boxes(known: Array, sizes: Sequence[tuple[int, int]]) -> Iterator[tuple[slice, ...]]:
    """Cover the known voxels with slabs. Labelled slices that lie far apart get their own."""
    labelled = np.flatnonzero(known.any(axis=(1, 2)))
    for group in np.split(labelled, np.flatnonzero(np.diff(labelled) > 2 * sizes[0][1]) + 1):
        own = known & np.isin(np.arange(len(known)), group)[:, None, None]
        yield from itertools.product(*(spans(own, axis, *size) for axis, size in enumerate(sizes)))


class StackTrainer(Trainer):
    packages = ("torch", "onnx")
    needs_volumes = True
    continues = ("unet", "stack")

    def patches(
        self, block: LabelledBlock, options: Options, geometry: Geometry
    ) -> Iterator[dict[str, Array]]:
        (target, known), ids = block.targets(), dense(block.truths[0])[1]
        if not known.any():
            return
        if block.linked and not geometry.layered:
            strength = CONTACT if block.zero is Zero.BACKGROUND else 1
            target = np.maximum(target, touching(ids, (0,)) * np.float32(strength))
        ids, fold = (
            np.where(known, ids, UNKNOWN),
            _bands(known, options.folds or rounds.DEFAULT_FOLDS),
        )
        for box in _boxes(known, _SLABS[geometry.layered]):
            if known[box].any():
                image = block.image[:, *box].astype(np.float16)
                yield Slab(
                    image,
                    to_byte(target[box]),
                    ids[box],
                    known[box],
                    fold[box[2]],
                    np.array(block.linked),
                )._asdict()

    def fit(
        self, workers: Workers, data: TrainingData, options: Options
    ) -> tuple[Detector, Options]:
        options = with_defaults(options, data, StackNet.kind, _MOST_STEPS)
        rounds.train(
            workers, rounds.TrainingConfig(workers.records, data, options, "stack_design", _POOL)
        )
        return _network(workers.records, rounds.MAIN).configured(options), options

    def cross_fitted(
        self, records: Records, detector: Detector, options: Options, block: LabelledBlock
    ) -> Prediction:
        """Average the main net's maps with those of the fold nets, as `UNetTrainer` does.

        Embeddings of different nets cannot be mixed, so those are the main net's.
        """
        folds, main = options.folds or 1, detector.predict(block.image, {})
        if folds == 1:
            return main
        arrays, bands = main.arrays(), _bands(block.targets()[1], folds)
        totals = {name: arrays[name].astype(np.float32) for name in ("boundaries", "affinities")}
        for fold in range(folds):
            blind = _network(records, fold).predict(block.image, {}).arrays()
            weight = gaussian((bands == fold)[None], BAND_BLUR)[0]
            for name, total in totals.items():
                total += blind[name] * weight[:: detector.outputs.arrays[name][1]]
        means = {name: to_byte(total / np.float32(2 * 255)) for name, total in totals.items()}
        return detector.outputs.prediction(arrays | means)
