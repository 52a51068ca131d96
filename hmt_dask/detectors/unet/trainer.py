"""The `unet` detector: a U-Net that sees one slice at a time."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...common.arrays import Array, to_byte
from ...common.options import Options
from ...regions.filters import gaussian
from ...regions.geometry import Geometry
from ..network import Network
from ..protocol import Detector, Prediction, Records, Trainer, TrainingData, Workers
from ..targets import LabelledBlock, column_folds
from . import rounds

_POOL = 96
_FINE_TUNING_SHARE = 3 / 8
"""Of the usual steps, for a net that fine-tunes one of its own kind. It is not cross-fitted, and
so has both cores."""
_FEWEST_SPARSE = 400
"""Steps for single slices of a stack, of whose crops only a part is labelled."""
_FEWEST_FOR_OBJECTS = 1000
BAND_BLUR = 4.0
"""The maps of the fold nets fade into each other over about this many pixels."""


def with_defaults(
    options: Options, data: TrainingData, kind: str, most_steps: int = 6000
) -> Options:
    """Fill in steps and folds by the count of known pixels: 3,400 steps for 20 slices of 512²."""
    pixels = data.known_pixels
    steps = int(np.clip(round(1.5 * pixels**0.5, -2), 600, most_steps))
    folds = rounds.DEFAULT_FOLDS if pixels < rounds.PLENTY else 1
    if data.has_background:
        steps = int(np.clip(round(0.65 * pixels**0.5, -2), _FEWEST_FOR_OBJECTS, most_steps))
        folds = 1
    elif data.start and data.start.kind == kind:
        steps, folds = max(int(steps * _FINE_TUNING_SHARE), _FEWEST_SPARSE * data.is_sparse), 1
    elif data.start:
        steps //= 2
    return replace(
        options, detector_steps=options.detector_steps or steps, folds=options.folds or folds
    )


def _network(records: Records, net: int) -> Network:
    return Network(rounds.exported(records, net)[1]["onnx"].tobytes())


class UNetTrainer(Trainer):
    packages = ("torch", "onnx")
    continues = ("unet",)

    def patches(
        self, block: LabelledBlock, options: Options, geometry: Geometry
    ) -> Iterable[dict[str, Array]]:
        return block.slice_patches(options.folds or rounds.DEFAULT_FOLDS)

    def fit(
        self, workers: Workers, data: TrainingData, options: Options
    ) -> tuple[Detector, Options]:
        options = with_defaults(options, data, Network.kind)
        rounds.train(
            workers, rounds.TrainingConfig(workers.records, data, options, "flat_net", _POOL)
        )
        return _network(workers.records, rounds.MAIN).configured(options), options

    def cross_fitted(
        self, records: Records, detector: Detector, options: Options, block: LabelledBlock
    ) -> Prediction:
        """Average the main net's map with that of the fold net which never saw each band.

        The main net does better on its training images than on new ones. The fold nets learned
        from less truth, and do worse. Their mean is about right.
        """
        folds, slices = options.folds or 1, block.image.swapaxes(0, 1)
        if folds == 1:
            return detector.predict(block.image, {})
        main = _network(records, rounds.MAIN)
        total = np.stack([main.strength(image) for image in slices])
        bands = [column_folds(known, folds) for known in block.targets()[1]]
        for fold in range(folds):
            net = _network(records, fold)
            for z, band in enumerate(bands):
                total[z] += net.strength(slices[z]) * gaussian((band == fold)[None], BAND_BLUR)
        return Prediction(to_byte(total / 2))
