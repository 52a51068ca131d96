"""The training loop of our nets."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...common.arrays import Array, generator
from ..protocol import TrainingData
from ..targets import BOUNDARY_SHARE, MOST_WEIGHT
from .inheriting import Inheritance
from .optimiser import Optimiser

_EXCESS, _MOST_RARER = 0.02, 4.0
"""Half of the crops are laid on an object, which adds about this to the objects' share of pixels.
A net learns odds that are lower by as much, but by at most this factor."""
_BACKGROUND_ODDS = 3.0
"""As a logarithm."""
_LOCK = threading.Lock()  # PyTorch's seed belongs to the process


def _pace(done: float) -> float:
    """Warm up over the first 8% of the steps, and slow down along a cosine."""
    return min(0.04 + done / 0.08, 1.0) * (0.5 + 0.5 * math.cos(math.pi * done))


def _has_bfloat16(device: str) -> bool:
    if device == "cuda":
        return torch.cuda.get_device_capability()[0] >= 8  # older cards only emulate it, slowly
    return getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make the nets that are created within from this seed, and leave PyTorch's own as it was."""
    with _LOCK, torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def _boundary_loss(logits: Tensor, target: Tensor, known: Tensor) -> Tensor:
    weight = (BOUNDARY_SHARE * known.sum() / ((target * known).sum() + 1)).clamp(1, MOST_WEIGHT)
    return functional.binary_cross_entropy_with_logits(logits, target, known, pos_weight=weight)


def expect_background(head: torch.nn.Conv2d) -> None:
    """Let a new net start by calling all background, so that its features learn to mark objects.

    Otherwise they may learn to mark the background. Objects are then only where all are silent,
    and the map there is flat and undecided.
    """
    torch.nn.init.constant_(head.get_parameter("bias"), _BACKGROUND_ODDS)


def _background_loss(rarer: float, logits: Tensor, target: Tensor, known: Tensor) -> Tensor:
    """Add Dice's loss to the cross-entropy, so that rare objects count as much as common ones."""
    logits, target = logits - math.log(rarer), target / (target + (1 - target) * rarer)
    found, true = torch.sigmoid(-logits) * known, (1 - target) * known
    dice = 1 - (2 * (found * true).sum() + 1) / ((found**2).sum() + (true**2).sum() + 1)
    entropy = functional.binary_cross_entropy_with_logits(logits, target, known)
    return entropy + known.mean() * dice


def map_loss(data: TrainingData) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Give the loss of the boundary map, as a function of its logits, its target and `known`."""
    if not data.has_background:
        return _boundary_loss
    rarer = min(1 + _EXCESS / max(data.object_share, 1e-9), _MOST_RARER)
    return functools.partial(_background_loss, rarer)


def train_steps(
    design: Any,
    pool: Sequence[Any],
    state: dict[str, Array],
    steps: range,
    total: int,
    seed: int,
    threads: int = 1,
    start: Inheritance | None = None,
) -> dict[str, Array]:
    """Run `steps` of `total` from `state` (weights and optimiser), and return the new state.

    An empty state starts a new net, or one that gives what `start` does. The order of sums, and so
    the net, depends on `threads`: never derive that from the machine.
    """
    device = "cuda" if torch.cuda.is_available() else "cpu"
    with seeded(seed):
        net = design.net(len(pool[0].image))
    net.to(device, memory_format=torch.channels_last)
    optimiser = Optimiser(net, state)
    if state:
        net.load_state_dict({name: torch.tensor(state[name]) for name in net.state_dict()})
    tensors = [design.tensors(patch) for patch in pool]
    share = np.array([patch.known.sum() for patch in pool], float)
    rng = generator(seed, steps.start)

    def draw(count: int) -> list[Any]:
        return [tensors[i] for i in rng.choice(len(pool), count, p=share / share.sum())]

    with using_threads(threads):
        if start and not state:
            start.copy_weights(net, design.crops(lambda count: draw(4 * count), rng)[0].to(device))
        for step in steps:
            images, *wanted = design.crops(draw, rng)
            # A batch of a few crops has other statistics than a whole image. With its norms fixed
            # for the last steps, the net learns to work as it will be run.
            net.train(step < design.norms_learn_for * total)
            with torch.autocast(device, torch.bfloat16, enabled=_has_bfloat16(device)):
                outputs = net(images.to(device))
            design.loss(outputs, [tensor.to(device) for tensor in wanted], rng).backward()
            optimiser.step(step + 1, _pace(step / total) * (start.pace if start else 1))
    everything = dict(net.state_dict()) | optimiser.averages
    return {name: value.cpu().contiguous().numpy() for name, value in everything.items()}
