"""Training one stack net on a mixture of tissues, with harsh changes to their appearance."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import hmt_dask as hmt
from hmt_dask.common.arrays import to_byte
from hmt_dask.detectors.stack import StackNet
from hmt_dask.detectors.targets import LabelledBlock, Zero
from hmt_dask.detectors.unet.augment import Augmentation
from hmt_dask.detectors.unet.inheriting import Inheritance
from hmt_dask.detectors.unet.stack_trainer import UNKNOWN, Slab
from hmt_dask.detectors.unet.steps import train_steps
from hmt_dask.model.graph_maker import GraphMaker
from hmt_dask.model.model import open_model
from hmt_dask.model.segmenter import Segmenter
from hmt_dask.regions.intensity import measure_levels, normalise
from hmt_dask.regions.labels import dense

from .. import common as c

_ROUND = 500


def normalised(raw: np.ndarray) -> np.ndarray:
    return np.stack([normalise(one[None], measure_levels(one[None, ::4, ::4])) for one in raw], 1)


def slab(raw: np.ndarray, ids: np.ndarray, zero: Zero, linked: bool) -> Slab:
    """Make one slab of a whole labelled stack."""
    block = LabelledBlock(normalised(raw), ids[None], np.ones(ids.shape, bool), zero, linked)
    target, known = block.targets()
    ids = np.where(known, dense(ids)[1], UNKNOWN)
    image = block.image.astype(np.float16)
    return Slab(image, to_byte(target), ids, known, np.zeros(0), np.array(linked))


def every(whole: Slab, step: int) -> list[Slab]:
    """Make thicker sections of a labelled stack."""
    names = Slab._fields[:4]
    return [
        whole._replace(**{name: getattr(whole, name)[..., first::step, :, :] for name in names})
        for first in range(step)
    ]


def _grain(rng: np.random.Generator, like: Tensor, size: float) -> Tensor:
    sides = [max(int(side / size), 2) for side in like.shape[2:]]
    noise = torch.from_numpy(rng.standard_normal((len(like), 1, *sides), np.float32))
    return functional.interpolate(noise, size=like.shape[2:], mode="bilinear")


def _blurred(images: Tensor, sigma: float) -> Tensor:
    weights = torch.exp(-0.5 * (torch.arange(-4, 5) / sigma) ** 2)
    weights /= weights.sum()
    images = functional.pad(images, (4, 4, 4, 4), "reflect")
    return functional.conv2d(
        functional.conv2d(images, weights.view(1, 1, -1, 1)), weights.view(1, 1, 1, -1)
    )


def restyled(images: Tensor, ids: Tensor, rng: np.random.Generator, stained: float = 0.4) -> Tensor:
    """Make the slices of one crop look like another stain, microscope or tissue."""
    if rng.random() < 0.5:  # some cells are darker than others
        shade = -np.abs(rng.normal(0, 0.9, 64)) * (rng.random(64) < 0.3)
        shade = torch.from_numpy(shade).float()[ids.long() % 64] * (ids > 0)
        shade = functional.interpolate(shade[:, None], size=images.shape[2:], mode="bilinear")
        images = images + shade * (images + 2).clamp(0, 4) / 3
    if rng.random() < stained:  # membranes that are darker and thicker
        lines = functional.max_pool2d(ids[:, None], 2, 1) != -functional.max_pool2d(
            -ids[:, None], 2, 1
        )
        lines = functional.interpolate(lines.float(), size=images.shape[2:], mode="bilinear")
        strength = rng.uniform(0.5, 2.5) * (1 + 0.5 * _grain(rng, images, 24)).clamp(min=0)
        images = images - strength * _blurred(lines, rng.uniform(0.6, 1.6))
    if rng.random() < 0.4:  # dark dots, as of microtubules and ribosomes
        dots = (_grain(rng, images, rng.uniform(2, 5)) - rng.uniform(1, 1.6)).clamp(min=0)
        images = images - rng.uniform(1, 4) * dots
    if rng.random() < 0.4:  # membranes that are cut obliquely fade in places
        faded = torch.sigmoid(4 * _grain(rng, images, rng.uniform(16, 48)) - 3)
        images = images.lerp(_blurred(images, rng.uniform(1.5, 3)), faded)
    if rng.random() < 0.7:  # another curve from density to grey
        curve = torch.from_numpy(np.cumsum(np.exp(rng.normal(0, 0.6, 7)))).float()
        at = (images.clamp(-2.999, 2.999) + 3) * (len(curve) - 1) / 6
        images = curve[at.long()].lerp(curve[at.long() + 1], at.frac())
        images = (images - images.mean()) / (images.std() + 0.1)
    if rng.random() < 0.7:  # blurred, or sharpened
        images = images.lerp(_blurred(images, rng.uniform(0.7, 2)), rng.uniform(-0.8, 1))
    for size in (1, 2, 4):
        if rng.random() < 0.4:
            images = images + rng.uniform(0, 0.55) * _grain(rng, images, size)
    return (images - 0.5 * images.mean()) / (0.5 + 0.5 * images.std())


class Part(NamedTuple):
    """One kind of crop in the mixture."""

    slabs: Sequence[Slab]
    share: float
    zoom: float
    """The largest change of scale."""
    harsh: float
    """The share of crops that are `restyled`."""
    alone: float = 0.0
    """The share that show one slice five times, as a single image or very thin slices do."""


class _Mixture:
    """A design of net whose crops come from several parts."""

    def __init__(self, design: Any, parts: Sequence[Part]) -> None:
        self.design, self.parts = design, parts
        self.net, self.loss, self.norms_learn_for = design.net, design.loss, design.norms_learn_for
        slabs = {id(one): one for part in parts for one in part.slabs}
        self.held = {key: design.tensors(one) for key, one in slabs.items()}

    def tensors(self, _: Slab) -> None:
        return None

    def _crop(self, depth: int, rng: np.random.Generator) -> tuple[Tensor, Tensor, bool]:
        shares = np.array([part.share for part in self.parts])
        part = self.parts[rng.choice(len(shares), p=shares / shares.sum())]
        held = self.held[id(part.slabs[rng.integers(len(part.slabs))])]
        planes, ids, linked = self.design.cut(held, depth, Augmentation(part.zoom, True), rng)
        if rng.random() < part.alone:
            middle = [depth // 2] * depth
            planes, ids, linked = planes[middle], ids[middle], True
        if rng.random() < part.harsh:
            planes = torch.cat([restyled(planes[:, :1], ids, rng), planes[:, 1:]], 1)
        return planes, ids, linked

    def crops(self, draw: Callable[[int], list], rng: np.random.Generator) -> list[Tensor]:
        count, depth = self.design.batch_shape(rng)
        return self.design.batch([self._crop(depth, rng) for _ in draw(2 * count)], rng)


def train(
    checkpoint: Path, design: Any, parts: Sequence[Part], start: StackNet, steps: int, pace: float
) -> StackNet:
    """Fine-tune `start` on batches of twice the usual size, going on from any checkpoint."""
    done, state = pickle.loads(checkpoint.read_bytes()) if checkpoint.exists() else (0, {})
    mixture, pool = _Mixture(design, parts), [parts[0].slabs[0]]
    inherited = Inheritance.of(start, design, True)._replace(pace=pace)
    for first in range(done, steps, _ROUND):
        turn = range(first, min(first + _ROUND, steps))
        state = train_steps(mixture, pool, state, turn, steps, 0, 1, inherited)
        checkpoint.write_bytes(pickle.dumps((turn.stop, state)))
        print(f"{checkpoint.stem}: step {turn.stop} of {steps}", flush=True)
    return design.export(state)


def only_forests(name: str, maker: GraphMaker, **data: Any) -> hmt.Model:
    """Train new forests for a finished net."""
    unnamed = replace(maker.options, detector="auto")  # by which training keeps the net as it is
    start = hmt.Model(Segmenter(replace(maker, options=unnamed), name=name))
    model = open_model(c.trained(name, **data, contrast="same", from_model=start)[0])
    return hmt.Model(model.changed(options=replace(model.maker.options, detector="stack")))
