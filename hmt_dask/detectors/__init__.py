"""Private: the detectors, which turn pixels into boundary maps. `protocol` says what one is."""

from typing import Any

from .._archive import require
from .._arrays import Array
from ..regions.geometry import GEOMETRIES
from .filters import Filters, FiltersTrainer
from .given import GivenBoundaries
from .gradient import Gradient
from .network import Network
from .protocol import Detector, Trainer
from .unet import UNetTrainer

DETECTORS: dict[str, type[Detector]] = {
    detector.kind: detector for detector in (GivenBoundaries, Gradient, Filters, Network)
}
"""Every detector that a model can hold."""

TRAINERS: dict[str, Trainer] = {"filters": FiltersTrainer(), "unet": UNetTrainer()}
"""The choices of `--detector`."""

PREFERRED = dict.fromkeys(GEOMETRIES.values(), ("unet", "filters"))
"""`--detector auto` takes the first of these that the workers can train."""


def restore(kind: str, meta: dict[str, Any], arrays: dict[str, Array], channels: int) -> Detector:
    require(kind in DETECTORS, f"its detector, {kind}, is unknown")
    return DETECTORS[kind].restore(meta, arrays, channels)
