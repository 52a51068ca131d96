"""What `segment` was asked for, checked, and the manifest of the result that it leads to."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..._version import __version__
from ...cluster.runner import Runner
from ...detectors.network import providers
from ...detectors.protocol import Placement
from ...io import manifest, values
from ...io.grid import parse_tile
from ...io.inputs import Inputs, parse_voxel
from ...io.source import InPlace
from ...io.values import Decoders
from ...model.segmenter import Segmenter
from ...regions.resizing import Zoom
from ...results import layout
from ...results.stored import check_threshold
from ...tree.hierarchy import THRESHOLD
from .. import appearance, keys, pixel_size
from ..own_net import OwnNet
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
    zoom: Zoom
    placement: Placement
    contrast: str | None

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
        placement = fitting.choose_placement(segmenter, arguments)
        appearance.check_contrast(contrast := arguments["contrast"])
        size, sizes = pixel_size.size_of(inputs, voxel), pixel_size.served(segmenter)
        factor = pixel_size.choose_factor(inputs, size, sizes, arguments["scale"], bool(net))
        zoom = pixel_size.as_zoom(factor, geometry)
        meta = layout.describe(inputs, geometry, tile or geometry.block_at(zoom), voxel) | {
            "format": manifest.RESULT,
            "settings": keys.segmenting_settings(
                inputs, segmenter, threshold, three_d, tile, voxel, factor, contrast
            ),
            "inputs": inputs.stamp(inputs.chosen),
            "model": segmenter.name,
            "options": asdict(segmenter.maker.options),
            "software": __version__,
        }
        contrast = (
            "same" if net and contrast != "reversed" else contrast
        )  # the user knows their net
        return cls(inputs, segmenter, meta, zoom, placement, contrast)

    @property
    def block_count(self) -> int:
        return sum(pyramid.grid.size for pyramid in layout.pyramids("", self.manifest))

    def probe(self, runner: Runner) -> tuple[Segmenter, Decoders]:
        """Look at the input, and give the model and the decoders that suit it."""
        if self.placement.device == "cuda":
            runner.call("Checking the GPU", providers, "cuda")
        return fitting.probe(runner, self.segmenter, self.inputs, self.zoom, self.contrast)
