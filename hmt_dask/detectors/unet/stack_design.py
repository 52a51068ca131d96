"""How the U-Net that sees neighbouring slices is trained: its batches and its loss."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...common.arrays import Array, Triple
from ...common.options import Options
from ...regions.maps import offset_pairs
from ..protocol import TrainingData
from ..stack import AFFINITY_STEP, EMBEDDING_LENGTH, EMBEDDING_STEP, StackNet
from ..targets import room_for_membranes
from . import stack_crops
from .augment import Augmentation, disturb, half_on_objects, pick, some_voxels, with_foreign_matter
from .stack_net import StackUNet, stages
from .stack_trainer import UNKNOWN, Slab
from .steps import expect_background, map_loss

_THICK_OFFSETS = ((-1, 0, 0), (-2, 0, 0), (0, -8, 0), (0, 0, -8))
_ISOTROPIC_OFFSETS = ((-2, 0, 0), (0, -2, 0), (0, 0, -2), (0, -6, 0), (0, 0, -6))
DEPTH, _SHALLOW = 5, 3
"""Slices per crop: usually, and where only the middle one is labelled."""
_CROPS = {DEPTH: 2, _SHALLOW: 3, 1: 8}
"""Crops per batch, by their depth. All these batches take about as long."""
_FLAT = 0.4
"""Where labels are few, this share of the batches has crops of one slice. All their pixels teach,
and they show more places."""
_DRIFTING = 0.4
"""The share of `stack_crops.drifting` crops among the others, where single slices are labelled."""
_COMPARED = 256
"""Places in a crop whose embeddings are all compared with each other."""
_EMBEDDING_WEIGHT, _SHARPNESS, _EVEN_ODDS = 0.3, 8, 0.625
"""The weight of their loss. The odds that two lie in one object are even at this cosine."""


def _pair_loss(logits: Tensor, a: Tensor, b: Tensor, known: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(
        logits, ((a == b) & (a > 0)).float(), known.float()
    )


def _affinity_loss(logits: Tensor, ids: Tensor, linked: Tensor, offset: Triple) -> Tensor:
    """`logits` and `ids` are (crops, depth, H, W). Only `linked` crops compare two slices."""
    here, there = offset_pairs(
        ids.shape[1:], (offset[0], *(d // AFFINITY_STEP for d in offset[1:]))
    )
    a, b = ids[:, *here], ids[:, *there]
    known = (a != UNKNOWN) & (b != UNKNOWN)
    return _pair_loss(
        logits[:, *here], a, b, known & linked.view(-1, 1, 1, 1) if offset[0] else known
    )


def _embedding_loss(
    vectors: Tensor, ids: Tensor, linked: Tensor, rng: np.random.Generator
) -> Tensor:
    """Teach that two places of a crop have like vectors if, and only if, they share an object.

    In a crop that is not `linked`, all places lie in the middle slice.
    """
    step, depth = EMBEDDING_STEP // AFFINITY_STEP, ids.shape[1]
    ids = ids[:, :, step // 2 :: step, step // 2 :: step].flatten(1)
    anywhere = torch.from_numpy(rng.choice(ids.shape[1], _COMPARED, replace=False)).to(ids.device)
    per_slice = ids.shape[1] // depth
    places = torch.where(linked[:, None], anywhere, depth // 2 * per_slice + anywhere % per_slice)
    chosen = torch.arange(len(ids), device=ids.device)[:, None], places
    vectors = vectors.permute(0, 2, 3, 1).reshape(len(ids), -1, EMBEDDING_LENGTH)[chosen]
    vectors = functional.normalize(vectors, dim=-1)
    a, b = ids[chosen][:, :, None], ids[chosen][:, None]
    return _pair_loss(_SHARPNESS * (vectors @ vectors.mT - _EVEN_ODDS), a, b, (a > 0) & (b > 0))


def _fine_tuning_pace(options: Options, data: TrainingData) -> float:
    """Give the share of the learning rate for a net that has been trained for long.

    A few labels should not undo what it knows. But a short training must still get somewhere.
    """
    if data.has_background:
        return 0.5
    if not data.is_sparse:
        return 0.25
    return float(np.clip(3 / np.sqrt(options.detector_steps or 1), 0.15, 0.35))


class Held(NamedTuple):
    """A slab, ready to be cropped."""

    planes: Tensor
    """The image's channels, and then the target."""
    ids: Tensor
    linked: bool
    centres: Sequence[Array]
    """Lists of voxels (N, 3). A crop lies near a voxel of one of them; with none, anywhere."""


class Design:
    """What `rounds` and `steps` need to know of this net."""

    patch = Slab

    def __init__(self, options: Options, data: TrainingData) -> None:
        self.augmentation, self.sections = (
            Augmentation(options.detector_zoom, True),
            data.geometry.layered,
        )
        self.offsets = _THICK_OFFSETS if self.sections else _ISOTROPIC_OFFSETS
        self.has_background, self.map_loss = data.has_background, map_loss(data)
        self.draws_membranes = bool(data.start) and self.sections and not data.has_background
        has_few_labels = data.is_sparse or data.has_background
        self.flat_share = _FLAT if has_few_labels else 0.0
        self.depth = _SHALLOW if data.is_sparse else DEPTH
        self.fine_tuning_pace = _fine_tuning_pace(options, data)
        self.norms_learn_for = 0.7 if data.has_background else 0.5 if has_few_labels else 1.0

    def net(self, channels: int) -> StackUNet:
        net = StackUNet(channels, len(self.offsets))
        if self.has_background:
            expect_background(net.head)
        return net

    def tensors(self, slab: Slab) -> Held:
        is_dense = slab.linked and slab.known.mean() > 0.5
        if self.draws_membranes and not is_dense:
            bands = np.stack([room_for_membranes(ids) for ids in slab.ids])
            slab = slab._replace(target=slab.target | bands * np.uint8(255), ids=slab.ids * ~bands)
        planes = np.vstack([slab.image, slab.target[None].astype(np.float16) / np.float16(255)])
        if self.has_background:
            centres = half_on_objects(slab.target, slab.known)
        else:
            centres = [] if is_dense else [some_voxels(slab.known)]
        return Held(
            torch.from_numpy(planes), torch.from_numpy(slab.ids), bool(slab.linked), centres
        )

    def cut(
        self, held: Held, depth: int, how: Augmentation, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, bool]:
        """Cut one crop, and tell if it is linked. Cubic voxels are cut along any axis."""
        planes, ids, near = held.planes, held.ids, pick(held.centres, rng)
        if near is not None and not held.linked and depth > 1 and rng.random() < _DRIFTING:
            return *stack_crops.drifting(planes, ids, depth, rng, how, near), True
        if held.linked and not self.sections:
            axis = int(rng.integers(3))
            planes, ids = planes.movedim(axis + 1, 1), ids.movedim(axis, 0)
            near = None if near is None else np.append(near[axis], np.delete(near, axis))
        return *stack_crops.crop(planes, ids, depth, rng, how, self.sections, near), held.linked

    def batch_shape(self, rng: np.random.Generator) -> tuple[int, int]:
        """Choose the count of crops in a batch, and their depth."""
        depth = 1 if self.flat_share and rng.random() < self.flat_share else self.depth
        return _CROPS[depth], depth

    def crops(self, draw: Callable[[int], list[Held]], rng: np.random.Generator) -> list[Tensor]:
        """Give a batch for the net, and then what `loss` needs. `draw` gives so many slabs."""
        count, depth = self.batch_shape(rng)
        return self.batch(
            [self.cut(one, depth, self.augmentation, rng) for one in draw(count)], rng
        )

    def batch(
        self, crops: Sequence[tuple[Tensor, Tensor, bool]], rng: np.random.Generator
    ) -> list[Tensor]:
        """Join what `cut` gave, and vary the look of its images."""
        cut, ids, linked = zip(*crops, strict=True)
        images, targets = [one[:, :-1] for one in cut], [one[:, -1:] for one in cut]
        if self.has_background:
            images = [with_foreign_matter(*both, rng) for both in zip(images, targets, strict=True)]
        disturbed = disturb(stack_crops.damage(torch.cat(images), rng), rng)
        disturbed = disturbed.unflatten(0, (len(cut), -1))
        return [disturbed, torch.cat(targets), torch.stack(ids), torch.tensor(linked)]

    def loss(
        self, outputs: Sequence[Tensor], wanted: list[Tensor], rng: np.random.Generator
    ) -> Tensor:
        boundaries, affinities, embeddings = (x.float() for x in outputs)
        target, ids, linked = wanted
        known = (ids != UNKNOWN).flatten(0, 1)[:, None].float()
        known = functional.interpolate(known, scale_factor=float(AFFINITY_STEP))
        every = zip(affinities.unflatten(0, ids.shape[:2]).unbind(2), self.offsets, strict=True)
        by_offset = [(logits, offset) for logits, offset in every if -offset[0] < ids.shape[1]]
        return (
            self.map_loss(boundaries, target, known)
            + sum(_affinity_loss(logits, ids, linked, offset) for logits, offset in by_offset)
            / len(self.offsets)
            + _EMBEDDING_WEIGHT * _embedding_loss(embeddings, ids, linked, rng)
        )

    def export(self, state: dict[str, Array]) -> StackNet:
        return StackNet(tuple(stages(state)), self.offsets, not self.sections)
