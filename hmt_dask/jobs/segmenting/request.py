"""What `segment` was asked for, checked, and the manifest of the result that it leads to."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from ... import _files as files
from ..._version import __version__
from ...cluster.runner import Runner
from ...io import manifest
from ...io.grid import parse_tile
from ...io.inputs import Inputs, parse_voxel
from ...io.values import Decoders
from ...model.segmenter import Segmenter
from ...results import layout
from ...results.stored import check_threshold
from ...tree.hierarchy import THRESHOLD
from .. import keys
from ..own_net import check_net, read_net
from ..probing import choose_decoders
from . import fitting


@dataclass(frozen=True)
class Request:
    inputs: Inputs
    segmenter: Segmenter
    manifest: dict[str, Any]
    net_path: files.PathLike | None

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
        if net := read_net(arguments):
            net = net.configured(segmenter.maker.options)
            segmenter = replace(segmenter.changed(detector=net), training_maps=None)
        fitting.check_sources(segmenter, inputs)
        meta = layout.describe(inputs.sources["images"], inputs.chosen, geometry, tile, voxel) | {
            "format": manifest.RESULT,
            "settings": keys.segmenting_settings(
                inputs, segmenter, threshold, three_d, tile, voxel
            ),
            "inputs": inputs.stamp(inputs.chosen),
            "model": segmenter.name,
            "options": asdict(segmenter.maker.options),
            "software": __version__,
        }
        return cls(inputs, segmenter, meta, arguments["onnx"])

    def probe(self, runner: Runner) -> tuple[Segmenter, Decoders]:
        """Look at the input, and give the model and the decoders that suit it."""
        decoders = choose_decoders(runner, self.inputs)
        segmenter, decoders = fitting.fit_values(self.segmenter, self.inputs, decoders)
        if self.net_path:
            check_net(segmenter.maker.detector, self.net_path, decoders.channels)
        return segmenter, decoders
