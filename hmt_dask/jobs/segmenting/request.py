"""What `segment` was asked for, checked, and the manifest of the result that it leads to."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..._version import __version__
from ...cluster.runner import Runner
from ...io import manifest, values
from ...io.grid import parse_tile
from ...io.inputs import Inputs, parse_voxel
from ...io.source import InPlace
from ...io.values import Decoders
from ...model.segmenter import Segmenter
from ...results import layout
from ...results.stored import check_threshold
from ...tree.hierarchy import THRESHOLD
from .. import keys
from ..own_net import OwnNet
from ..probing import choose_decoders
from . import fitting


def _stored_channels(inputs: Inputs) -> int:
    """Count the channels of the images by the middle of the first."""
    source = inputs.sources["images"]
    plane = next(plane for plane in source.planes if not plane.problem)
    return values.probe(plane, functools.partial(InPlace(source).read, plane)).channels


@dataclass(frozen=True)
class Request:
    inputs: Inputs
    segmenter: Segmenter
    manifest: dict[str, Any]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        three_d, threshold = arguments["three_d"], arguments["threshold"]
        check_threshold(threshold)
        threshold = THRESHOLD if threshold is None else float(threshold)
        voxel, tile = parse_voxel(arguments["voxel_size"]), parse_tile(arguments["tile"], three_d)
        inputs = Inputs.open(arguments)
        segmenter, geometry = fitting.fit_geometry(
            fitting.choose_model(arguments), inputs, three_d, voxel
        )
        if net := OwnNet.read(arguments["onnx"]):
            maker = segmenter.maker
            channels = maker.image_channels if segmenter.classifiers else _stored_channels(inputs)
            segmenter = fitting.with_own(segmenter, net.detector(channels, maker.options))
        fitting.check_sources(segmenter, inputs)
        meta = layout.describe(inputs, geometry, tile, voxel) | {
            "format": manifest.RESULT,
            "settings": keys.segmenting_settings(
                inputs, segmenter, threshold, three_d, tile, voxel
            ),
            "inputs": inputs.stamp(inputs.chosen),
            "model": segmenter.name,
            "options": asdict(segmenter.maker.options),
            "software": __version__,
        }
        return cls(inputs, segmenter, meta)

    def probe(self, runner: Runner) -> tuple[Segmenter, Decoders]:
        """Look at the input, and give the model and the decoders that suit it."""
        decoders = choose_decoders(runner, self.inputs)
        return fitting.fit_values(self.segmenter, self.inputs, decoders)
