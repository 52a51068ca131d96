"""Finding the labelled blocks that training learns from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, spread, triple
from ..._messages import note
from ...cluster.runner import Runner
from ...cluster.work import Work
from ...detectors.targets import LabelledBlock
from ...errors import InputError
from ...io.grid import Grid
from ...io.inputs import Inputs
from ...io.values import Decoders
from ...model.pixels import Pixels
from ...model.segmenter import MapStatistics
from ...regions.geometry import FLAT, Geometry
from .. import staging
from ..probing import choose_decoders
from ..reading import BlockReader
from . import geometry as judging
from .request import Request

TRIED = 8
"""Blocks on which a choice is made, such as that of the maps' polarity or of the watershed."""


@dataclass(frozen=True)
class Example:
    """A labelled block with its halo."""

    reader: BlockReader
    data_set: int
    number: int = 0
    """It names the example's records, and seeds its random choices."""

    def labelled(self, pixels: Pixels) -> LabelledBlock:
        """Put the truth beside the example's pixels."""
        sound = np.array([levels.spread > 0 for levels in pixels.levels])
        usable = pixels.inside & sound[:, None, None]
        return LabelledBlock(pixels.image, self.reader.truths(), usable, self.reader.has_membranes)


class Examples(NamedTuple):
    """All examples, and what they fix of the model."""

    taught: list[Example]
    held_out: list[Example]
    channels: int
    geometry: Geometry
    maps: MapStatistics | None

    @property
    def images(self) -> int:
        examples = self.taught + self.held_out
        return len({(one.data_set, i) for one in examples for i in one.reader.indices})


def _readers(
    request: Request, inputs: Inputs, decoders: Decoders, geometry: Geometry, work: Work
) -> Iterator[BlockReader]:
    indices, tile = list(inputs.slices), request.tile
    if geometry.is_volume:
        stacks = judging.runs(indices, inputs.chosen.step)
    else:
        stacks, tile = [[i] for i in indices], tile and (1, *tile[1:])
    for stack in stacks:
        shape = triple((len(stack), *inputs.slices[stack[0]]["images"].shape))
        grid = Grid.of(shape, tile, geometry)
        boxes = map(grid.with_halo, grid.blocks())
        for zs, ys, xs in {tuple((s.start, s.stop) for s in box): box for box in boxes}.values():
            yield BlockReader.of(inputs, decoders, work, stack[zs], ys, xs)


def _if_labelled(entry: tuple[int, BlockReader]) -> int | None:
    """Give the entry's number if it has truth. A mask that shows no membrane has none."""
    number, reader = entry
    truths = reader.truths()
    return number if truths.any() and not (reader.has_membranes and truths.all()) else None


def _labelled(runner: Runner, inputs: Inputs, readers: Sequence[BlockReader]) -> list[BlockReader]:
    kept = runner.map("Finding the truth", _if_labelled, list(enumerate(readers)), group=4)
    if not kept:
        source = inputs.sources.get("truth") or inputs.sources["membranes"]
        raise InputError(
            f"{source} labels no pixel of any image. Check `--slices` and `--ignore-id`."
        )
    if len(kept) < len(readers):
        note(f"Skipping {len(readers) - len(kept)} of {len(readers)} blocks, which have no truth.")
    return [readers[number] for number in kept]


def _contrast(example: Example) -> Array:
    """Sum the user's boundary map and count its pixels, on true boundaries and off them."""
    pixels = example.reader.pixels()
    values, (target, known) = pixels.maps["boundaries"][0], example.labelled(pixels).targets()
    return np.array([((w * values).sum(), w.sum()) for w in (target * known, (1 - target) * known)])


def _is_dark(runner: Runner, inputs: Inputs, readers: Sequence[BlockReader]) -> bool:
    """Tell whether the user's maps are dark on boundaries: as told, or else from the truth."""
    dark = inputs.options.boundary_polarity == "dark"
    if not inputs.options.boundary_polarity:
        tried = [Example(reader, 0) for reader in spread(readers, TRIED)]
        on, off = np.sum(runner.map("Checking the maps", _contrast, tried), axis=0)
        dark = bool(on[0] * off[1] < off[0] * on[1])
    note(f"{inputs.sources['boundaries']} is {'dark' if dark else 'bright'} on boundaries.")
    return dark


def _first_held_out(examples: Sequence[Example], count: int) -> int:
    """Give the number of the first example of the last `count` images (in 3D, layers of blocks)."""
    starts = {(one.data_set, one.reader.indices[0]): one.number for one in reversed(examples)}
    if count >= len(starts):
        raise InputError(f"`--validation {count}` leaves none of {len(starts)} images to train on.")
    return sorted(starts.values())[-count] if count else len(examples)


def find_examples(runner: Runner, work: Work, request: Request) -> Examples:
    """Probe and stage all data sets, and keep their blocks that have truth."""
    sets = [(inputs, choose_decoders(runner, inputs)) for inputs in request.sets]
    channels = max(decoders.channels for _, decoders in sets)
    geometries = {
        judging.for_training(runner, inputs, decoders.truth, request.voxel)
        if request.three_d
        else FLAT
        for inputs, decoders in sets
    }
    if len(geometries) > 1 or len({tuple(decoders.maps) for _, decoders in sets}) > 1:
        raise InputError("the data sets differ in geometry, boundaries or channels: train apart.")
    geometry, maps = geometries.pop(), None
    examples: list[Example] = []
    for data_set, (inputs, decoders) in enumerate(sets):
        decoders = replace(decoders, channels=channels)
        readers = list(_readers(request, inputs, decoders, geometry, work))
        tiled = {i for reader in readers if reader.is_partial for i in reader.indices}
        failures = staging.prepare(runner, work, inputs.sources, inputs.slices, channels, tiled)
        staging.require_prepared(failures)
        readers = _labelled(runner, inputs, readers)
        if "boundaries" in inputs.sources:
            dark = _is_dark(runner, inputs, readers)
            readers = [replace(one, decoders=decoders.with_polarity(dark)) for one in readers]
            maps = maps or MapStatistics(dark, decoders.boundary_mean)
        examples += [Example(one, data_set, len(examples) + i) for i, one in enumerate(readers)]
    first = _first_held_out(examples, request.options.validation)
    return Examples(examples[:first], examples[first:], channels, geometry, maps)
