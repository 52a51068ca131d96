"""Training crops of a few slices, with the faults that real stacks have."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from ...common.arrays import Array
from ..stack import AFFINITY_STEP
from .augment import SIDE, Augmentation, draw_knots, sampling_grid

_MISALIGNED, _SHIFT = 0.2, 8.0
"""The share of crops with a shifted section, and the shift's deviation in pixels."""
_ALONE = 0.6
"""The chance that only one section is shifted, and not all that follow it too."""
_REPEATED = 0.1
"""The share of crops with a section twice, as when a blank one is replaced by its neighbour."""
_DRIFT = 12.0
"""Pixels by which a knot moves from one slice of a `drifting` crop to the next. With less, the
net trusts its links too much where sections are thick."""
_DAMAGED, _BLURRED = 0.05, 0.7
"""The share of slices that are damaged. Of these, so many are blurred, and the rest dimmed."""


def crop(
    planes: Tensor,
    ids: Tensor,
    depth: int,
    rng: np.random.Generator,
    augmentation: Augmentation,
    sections: bool,
    near: Array | None = None,
) -> tuple[Tensor, Tensor]:
    """Cut one crop from planes (C, Z, H, W) and ids (Z, H, W).

    Returns planes (`depth`, C, `SIDE`, `SIDE`), and ids at the step of the affinities. Only
    `sections` are misaligned. A crop `near` a voxel has that voxel's slice in its middle.
    """
    if near is None:
        last = max(len(ids) - depth, 0)
        first = int(np.clip(rng.integers(-1, last + 2), 0, last))  # the ends come up more often
    else:
        first, near = int(near[0]) - depth // 2, near[1:]
    zs = np.arange(first, first + depth).clip(0, len(ids) - 1)[:: rng.choice([-1, 1])].copy()
    knots = draw_knots(ids.shape[1:], rng, augmentation, near)[None].repeat(depth, 0)
    if sections and rng.random() < _MISALIGNED:
        z = rng.integers(depth)
        knots[z : z + 1 if rng.random() < _ALONE else None] += rng.normal(0, _SHIFT, 2)
    if sections and depth > 1 and rng.random() < _REPEATED:
        z = rng.integers(1, depth)
        zs[z] = zs[z if near is not None and z == depth // 2 else z - 1]
    return _sampled(planes, ids, zs, knots)


def drifting(
    planes: Tensor,
    ids: Tensor,
    depth: int,
    rng: np.random.Generator,
    augmentation: Augmentation,
    near: Array,
) -> tuple[Tensor, Tensor]:
    """Make a crop of one labelled slice, which is bent a little more each time that it is shown.

    Its ids are then known to continue from slice to slice. Without such crops, 2D labels would
    let the affinities between slices fall out of step with the rest of the net.
    """
    knots = draw_knots(ids.shape[1:], rng, augmentation, near[1:])
    moves = rng.normal(0, _DRIFT, (depth, *knots.shape)) + rng.normal(
        0, _DRIFT / 2, (depth, 1, 1, 2)
    )
    knots = knots + np.cumsum(moves, axis=0) * rng.uniform(0.5, 1.5)
    return _sampled(planes, ids, np.full(depth, near[0]), knots)


def _sampled(planes: Tensor, ids: Tensor, zs: Array, knots: Array) -> tuple[Tensor, Tensor]:
    area, grid = sampling_grid(knots, ids.shape[1:])
    planes, ids = planes[:, :, *area][:, zs].transpose(0, 1).float(), ids[:, *area][zs].float()
    coarse = grid[:, ::AFFINITY_STEP, ::AFFINITY_STEP]
    return (
        functional.grid_sample(planes, grid, "bilinear", "reflection", False),
        functional.grid_sample(ids[:, None], coarse, "nearest", "reflection", False)[:, 0],
    )


def damage(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Blur a few slices, and dim a part or all of a few others."""
    images = images.clone()
    for i in np.flatnonzero(rng.random(len(images)) < _DAMAGED):
        if rng.random() < _BLURRED:
            small = functional.interpolate(
                images[i, None], scale_factor=1 / rng.uniform(2, 6), mode="area"
            )
            blurred = functional.interpolate(small, size=(SIDE, SIDE), mode="bilinear")[0]
            images[i] = blurred * rng.uniform(1, 1.3)  # normalising raises its contrast again
        else:
            rows = slice(rng.integers(SIDE // 4, 3 * SIDE // 2))
            images[i, :, rows] = 0.1 * images[i, :, rows] + rng.normal()
    return images
