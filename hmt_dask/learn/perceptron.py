"""The `filters` detector: two small perceptrons on multi-scale filter responses.

The second sees the filter responses of the first one's output too, and so closes gaps.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, generator
from ..regions.filters import responses, scale_space
from .targets import Patch

STAGES = 2
PIXELS = 400_000
"""Pixels that each stage is fitted on."""

_SCALES = (0.7, 1.5, 3.0, 6.0, 12.0)
_COLOUR_SCALES = (1.5, 4.0, 10.0)
_MAP_SCALES = (0.0, 1.2, 2.5, 5.0, 10.0)
_HIDDEN = (64, 32)

Stage = tuple[Array, ...]
"""Weights (outputs, inputs + 1) of each layer; the last column is the bias."""


def opponent(image: Array) -> list[Array]:
    """Turn red, green and blue into brightness and two colour differences."""
    if len(image) != 3:
        return list(image)
    red, green, blue = image
    return [(red + green + blue) / 3, red - green, (red + green) / 2 - blue]


def input_count(channels: int, stage: int) -> int:
    return 4 * (len(_SCALES) + (channels - 1) * len(_COLOUR_SCALES) + stage * len(_MAP_SCALES))


def _levels(image: Array) -> list[tuple[float, Array]]:
    first, *others = opponent(image.astype(np.float32, copy=False))
    return scale_space(first, _SCALES) + [
        level for plane in others for level in scale_space(plane, _COLOUR_SCALES)
    ]


def _apply(stage: Stage, levels: Sequence[tuple[float, Array]]) -> Array:
    out = np.empty([side - 2 for side in levels[0][1].shape], np.float32)
    for rows, x in responses(levels):
        for layer in stage:
            x = layer[:, :-1] @ x
            x += layer[:, -1:]
            if layer is not stage[-1]:
                np.maximum(x, 0, out=x)
        out[rows] = (0.5 + 0.5 * np.tanh(x / 2)).reshape(-1, out.shape[1])
    return out


@dataclass(frozen=True, eq=False)
class Perceptrons:
    stages: tuple[Stage, ...] = ()

    def __call__(self, image: Array) -> Array:
        """Detect boundaries in a normalised image (C, H, W)."""
        return _apply(self.stages[-1], Perceptrons(self.stages[:-1])._next_inputs(image))

    def _next_inputs(self, image: Array) -> list[tuple[float, Array]]:
        levels = own = _levels(image)
        for stage in self.stages:
            levels = own + scale_space(_apply(stage, levels), _MAP_SCALES)
        return levels

    def sample(self, patch: Patch, share: float, seeds: Sequence[int]) -> tuple[Array, Array]:
        """Draw about `share` of a patch's known pixels for the next stage: inputs and 0/1 labels.

        Boundaries are drawn more often where they are rare, and lighting and noise vary.
        """
        rng = generator(*seeds)
        target = patch.target / np.float32(255)
        rarity = np.clip(0.2 / (target[patch.known].mean() + 1e-6), 1, 5)
        draw = rng.random(target.shape, np.float32) / share
        positive = draw < rarity * target
        chosen = patch.known & (positive | (draw < 1 + (rarity - 1) * target))
        image = patch.image * np.float32(np.exp(rng.normal(0, 0.1))) + np.float32(
            rng.normal(0, 0.2)
        )
        image += np.float32(max(rng.normal(0, 0.2), 0)) * rng.standard_normal(image.shape, "f")
        parts = [x.T[chosen[rows].ravel()] for rows, x in responses(self._next_inputs(image))]
        return np.concatenate(parts), positive[chosen]

    def fit_next(self, inputs: Array, labels: Array, seed: int) -> "Perceptrons":
        """Add a stage, fitted on what `sample` gave."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        mean, spread = inputs.mean(axis=0), inputs.std(axis=0) + np.float32(1e-4)
        inputs, rng = (inputs - mean) / spread, generator(seed)
        net = MLPClassifier(_HIDDEN, alpha=1e-3, batch_size=512, shuffle=False, random_state=seed)
        # Few pixels get fewer passes, or the net would learn them by heart.
        drawn = max(5000, int(PIXELS * min(len(labels) / (0.9 * PIXELS), 1) ** 1.5))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            for rate in np.geomspace(5e-3, 2e-4, 12):
                rows = rng.integers(len(labels), size=drawn)
                if hasattr(net, "_optimizer"):
                    net._optimizer.learning_rate_init = float(rate)
                net.partial_fit(inputs[rows], labels[rows], classes=[False, True])
        weights, biases = [w.T for w in net.coefs_], list(net.intercepts_)
        weights[0] = weights[0] / spread
        biases[0] = biases[0] - weights[0] @ mean
        layers = (np.column_stack(layer) for layer in zip(weights, biases, strict=True))
        return Perceptrons(
            (*self.stages, tuple(np.array(x, np.float32, order="C") for x in layers))
        )
