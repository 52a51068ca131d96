"""The U-Net and its training. Only this module, `augment` and `optimiser` import PyTorch."""

import math
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._arrays import Array, generator
from .augment import Variety, crop, disturb
from .optimiser import Optimiser
from .targets import Patch

WIDTHS = (16, 32, 64, 96)
_BATCH = 8
_LOCK = threading.Lock()  # PyTorch's seed and thread count belong to the process


def _layer(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class UNet(nn.Module):
    """Four levels from half resolution down, with added skips and a pixel-shuffle head."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        inputs = (channels, *WIDTHS)
        self.down = nn.ModuleList(
            nn.Sequential(_layer(a, b, 6 if i == 0 else 3, 2), _layer(b, b))
            for i, (a, b) in enumerate(zip(inputs, WIDTHS, strict=False))
        )
        self.narrow = nn.ModuleList(
            _layer(b, a, 1) for a, b in zip(WIDTHS, WIDTHS[1:], strict=False)
        )
        self.up = nn.ModuleList(_layer(a, a) for a in WIDTHS[:-1])
        self.head = nn.Conv2d(WIDTHS[0], 4, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for level in self.down:
            x = level(x)
            skips.append(x)
        for i in reversed(range(len(self.up))):
            x = self.up[i](skips[i] + functional.interpolate(self.narrow[i](x), scale_factor=2.0))
        return functional.pixel_shuffle(self.head(x), 2)


def _pace(done: float) -> float:
    return min(0.04 + done / 0.08, 1.0) * (0.5 + 0.5 * math.cos(math.pi * done))


def train_steps(
    pool: Sequence[Patch],
    state: dict[str, Array] | None,
    steps: range,
    total: int,
    seed: int,
    variety: Variety,
    threads: int = 1,
) -> dict[str, Array]:
    """Run `steps` of `total` from `state` (weights and optimiser), and return the new state.

    The order of sums, and so the net, depends on `threads`: never derive it from the machine.
    """
    device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cuda":
        half = torch.cuda.is_bf16_supported()
    else:
        half = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    with _LOCK, torch.random.fork_rng(devices=[]):
        torch.set_num_threads(threads)
        torch.manual_seed(seed)
        net = UNet(len(pool[0].image))
    net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = Optimiser(net, state)
    if state:
        net.load_state_dict({name: torch.tensor(state[name]) for name in net.state_dict()})
    planes = [
        torch.from_numpy(np.vstack([p.image, [p.target / np.float16(255), p.known]])) for p in pool
    ]
    share = np.array([p.known.sum() for p in pool], float)
    rng = generator(seed, steps.start)
    for step in steps:
        chosen = rng.choice(len(pool), _BATCH, p=share / share.sum())
        batch = torch.stack([crop(planes[i], rng, variety) for i in chosen])
        images = disturb(batch[:, :-2], rng).to(device, memory_format=torch.channels_last)
        target, known = batch[:, -2:-1].to(device), batch[:, -1:].to(device)
        with torch.autocast(device, torch.bfloat16, enabled=half):
            logits = net(images).float()
        # Thin boundaries are rare: weighting them up spreads the map over its whole range.
        rarity = (0.2 * known.sum() / ((target * known).sum() + 1)).clamp(1, 5)
        loss = functional.binary_cross_entropy_with_logits(logits, target, known, pos_weight=rarity)
        loss.backward()
        optimiser.step(step + 1, _pace(step / total))
    tensors = dict(net.state_dict()) | optimiser.averages
    return {name: value.cpu().contiguous().numpy() for name, value in tensors.items()}
