"""The U-Net that sees neighbouring slices: its layers, and its stages in ONNX."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...common.arrays import Array
from ..stack import EMBEDDING_LENGTH
from .export import GraphBuilder
from .flat_net import WIDTHS

_BOTH_SIDES, _TWO_BEFORE = (-1, 1), (-2, -1)
"""The slices that a layer sees besides its own."""


def _neighbour(x: Tensor, step: int, depth: int) -> Tensor:
    """Give each slice of a batch of crops the one `step` further on, or else its crop's end."""
    x = x.permute(0, 2, 3, 1).unflatten(0, (-1, depth))  # which keeps the channels last
    parts = [x[:, :1]] * -step + [x[:, :step]] if step < 0 else [x[:, step:]] + [x[:, -1:]] * step
    return torch.cat(parts, 1).flatten(0, 1).permute(0, 3, 1, 2)


class _Layer(nn.Sequential):
    """A convolution, plus a 1 x 1 one of the slices that it `sees`; then a norm and a ReLU."""

    def __init__(
        self, inputs: int, outputs: int, size: int = 3, stride: int = 1, sees: Sequence[int] = ()
    ) -> None:
        convolution = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
        super().__init__(convolution, nn.BatchNorm2d(outputs))
        self.sees = sees
        if sees:
            self.mix = nn.Conv2d(inputs * len(sees), outputs, 1, bias=False)

    def forward(self, x: Tensor, depth: int = 1) -> Tensor:
        y = self[0](x)
        if self.sees and depth == 1:  # each slice is its own neighbour
            y = y + functional.conv2d(x, sum(self.mix.weight.chunk(len(self.sees), 1)))
        elif self.sees:
            y = y + self.mix(torch.cat([_neighbour(x, step, depth) for step in self.sees], 1))
        return functional.relu(self[1](y), inplace=True)


class StackUNet(nn.Module):
    """The flat U-Net, with neighbouring slices mixed in at all levels but the first on the way
    down.

    It gives boundaries at full resolution. Its second level also gives affinities and embeddings.
    """

    def __init__(self, channels: int, offsets: int) -> None:
        super().__init__()
        levels = list(enumerate(zip((channels, *WIDTHS), WIDTHS, strict=False)))
        self.shrink = nn.ModuleList(_Layer(a, b, 3 if i else 6, 2) for i, (a, b) in levels)
        self.down = nn.ModuleList(
            _Layer(b, b, sees=_BOTH_SIDES if i else ()) for i, (_, b) in levels
        )
        self.narrow = nn.ModuleList(_Layer(b, a, 1) for _, (a, b) in levels[1:])
        self.up = nn.ModuleList(_Layer(a, a, sees=_BOTH_SIDES) for a in WIDTHS[:-1])
        self.pairs = _Layer(WIDTHS[1], WIDTHS[1], sees=_TWO_BEFORE)
        self.head = nn.Conv2d(WIDTHS[0], 4, 3, padding=1)
        self.head_affinities = nn.Conv2d(WIDTHS[1], 4 * offsets, 1)
        self.head_embeddings = nn.Conv2d(WIDTHS[1], EMBEDDING_LENGTH, 1)

    def forward(self, crops: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take (crops, depth, C, H, W). The outputs have the slices of all crops in a row."""
        depth, skips = crops.shape[1], []
        x = crops.flatten(0, 1).contiguous(memory_format=torch.channels_last)
        for shrink, down in zip(self.shrink, self.down, strict=True):
            skips.append(x := down(shrink(x), depth))
        for i in reversed(range(len(self.up))):
            coarser = x
            risen = functional.interpolate(self.narrow[i](x), scale_factor=2.0)
            x = self.up[i](skips[i] + risen, depth)
        affinities = functional.pixel_shuffle(self.head_affinities(self.pairs(coarser, depth)), 2)
        return functional.pixel_shuffle(self.head(x), 2), affinities, self.head_embeddings(coarser)


class _Stage(GraphBuilder):
    """Builds one ONNX stage, and notes which tensors of which slices it reads."""

    def __init__(self, state: dict[str, Array]) -> None:
        super().__init__(state)
        self._inputs: dict[str, int] = {}

    def read(self, tensor: str, channels: int, step: int = 0) -> str:
        self._inputs[name := f"{tensor}@{step}"] = channels
        return name

    def mixed(self, tensor: str, layer: str, sees: Sequence[int] = _BOTH_SIDES) -> str:
        channels = self.state[f"{layer}.0.weight"].shape[1]
        neighbours = [self.read(tensor, channels, step) for step in sees]
        return self.layer(self.read(tensor, channels), layer, neighbours=neighbours)

    def risen(self, x: str, level: int) -> str:
        """Bring `x` up to `level`, and add the skip connection there."""
        x = self.doubled(self.layer(x, f"narrow.{level}"))
        return self.node("Add", x, self.read(f"skip{level}", WIDTHS[level]))

    def probabilities(self, x: str, head: str) -> str:
        return self.node(
            "DepthToSpace", self.node("Sigmoid", self.head(x, head)), blocksize=2, mode="CRD"
        )

    def unit_vectors(self, x: str) -> str:
        """Give the embeddings at length 1, mapped from -1..1 to 0..1."""
        x, half = self.head(x, "head_embeddings"), self.constant(np.array(0.5))
        length = self.node("Add", self.node("ReduceL2", x, axes=[1]), self.constant(np.array(1e-4)))
        return self.node("Add", self.node("Mul", self.node("Div", x, length), half), half)

    def giving(self, **outputs: str) -> bytes:
        return self.finish(self._inputs, [self.named(x, name) for name, x in outputs.items()])


def stages(state: dict[str, Array]) -> list[bytes]:
    """Cut the net before each layer that sees other slices."""
    s = _Stage(state)
    image = s.read("image", state["shrink.0.0.weight"].shape[1])
    x = s.layer(s.layer(image, "shrink.0", 2), "down.0")
    stages = [s.giving(skip0=x, shrunk1=s.layer(x, "shrink.1", 2))]
    for level in (1, 2):
        x = (s := _Stage(state)).mixed(f"shrunk{level}", f"down.{level}")
        shrunk = s.layer(x, f"shrink.{level + 1}", 2)
        stages.append(s.giving(**{f"skip{level}": x, f"shrunk{level + 1}": shrunk}))
    stages.append((s := _Stage(state)).giving(risen2=s.risen(s.mixed("shrunk3", "down.3"), 2)))
    stages.append((s := _Stage(state)).giving(risen1=s.risen(s.mixed("risen2", "up.2"), 1)))
    x = (s := _Stage(state)).mixed("risen1", "up.1")
    stages.append(s.giving(coarser=x, risen0=s.risen(x, 0), embeddings=s.unit_vectors(x)))
    s = _Stage(state)
    boundaries = s.probabilities(s.mixed("risen0", "up.0"), "head")
    affinities = s.probabilities(s.mixed("coarser", "pairs", _TWO_BEFORE), "head_affinities")
    return [*stages, s.giving(boundaries=boundaries, affinities=affinities)]
