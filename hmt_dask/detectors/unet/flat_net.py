"""The U-Net that sees one slice at a time: its layers, its training crops and its loss."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...common.arrays import Array
from ...common.options import Options
from ..network import Network
from ..protocol import TrainingData
from ..targets import Patch
from .augment import Augmentation, crop, disturb, half_on_objects, pick, with_foreign_matter
from .export import GraphBuilder
from .rounds import PLENTY
from .steps import expect_background, map_loss

WIDTHS = (16, 32, 64, 96)
_CROPS = 8
"""In a batch."""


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
        x, skips = x.contiguous(memory_format=torch.channels_last), []
        for level in self.down:
            x = level(x)
            skips.append(x)
        for i in reversed(range(len(self.up))):
            x = self.up[i](skips[i] + functional.interpolate(self.narrow[i](x), scale_factor=2.0))
        return functional.pixel_shuffle(self.head(x), 2)


class Design:
    """What `rounds` and `steps` need to know of this net."""

    norms_learn_for = 1.0
    fine_tuning_pace = 1.0
    """The share of the learning rate for fine-tuning such a net. Less fails on new tissue."""
    patch = Patch

    def __init__(self, options: Options, data: TrainingData) -> None:
        # With plenty of truth, warped crops only make the task harder.
        self.augmentation = Augmentation(options.detector_zoom, warped=data.known_pixels < PLENTY)
        self.has_background, self.map_loss = data.has_background, map_loss(data)

    def net(self, channels: int) -> UNet:
        net = UNet(channels)
        if self.has_background:
            expect_background(net.head)
        return net

    def tensors(self, patch: Patch) -> tuple[Tensor, list[Array]]:
        """Stack image, target and known pixels, to be cropped as one. List where crops lie."""
        wanted = [patch.target / np.float16(255), patch.known]
        centres = half_on_objects(patch.target, patch.known) if self.has_background else []
        return torch.from_numpy(np.vstack([patch.image, wanted])), centres

    def crops(
        self, draw: Callable[[int], list[tuple[Tensor, list[Array]]]], rng: np.random.Generator
    ) -> list[Tensor]:
        """Give a batch of images, and then what `loss` needs. `draw` gives so many patches."""
        chosen = draw(_CROPS)
        batch = torch.stack(
            [crop(planes, rng, self.augmentation, pick(centres, rng)) for planes, centres in chosen]
        )
        images, target = batch[:, :-2], batch[:, -2:-1]
        if self.has_background:
            pairs = zip(images.split(1), target.split(1), strict=True)
            images = torch.cat([with_foreign_matter(*both, rng) for both in pairs])
        return [disturb(images, rng), target, batch[:, -1:]]

    def loss(self, logits: Tensor, wanted: list[Tensor], rng: np.random.Generator) -> Tensor:
        return self.map_loss(logits.float(), *wanted)

    def export(self, state: dict[str, Array]) -> Network:
        """Write the net as ONNX, from an image (1, C, H, W) to its boundary map (1, 1, H, W)."""
        build, x, skips = GraphBuilder(state), "image", []
        for level in range(len(WIDTHS)):
            x = build.layer(build.layer(x, f"down.{level}.0", stride=2), f"down.{level}.1")
            skips.append(x)
        for level in reversed(range(len(WIDTHS) - 1)):
            x = build.doubled(build.layer(x, f"narrow.{level}"))
            x = build.layer(build.node("Add", x, skips[level]), f"up.{level}")
        x = build.node("DepthToSpace", build.node("Sigmoid", build.head(x, "head")), blocksize=2)
        return Network(build.finish({"image": state["down.0.0.0.weight"].shape[1]}, [x]))
