"""Maps that the user made elsewhere, in the place of a detector."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._arrays import Array
from .protocol import Detector, Prediction


@dataclass(frozen=True)
class GivenBoundaries(Detector):
    kind = "boundaries"

    @property
    def needs(self) -> tuple[str, ...]:
        return ("boundaries",)

    def predict(self, image: Array, maps: Mapping[str, Array]) -> Prediction:
        return Prediction(maps["boundaries"][0])

    def describe(self) -> str:
        return "none: needs `--boundaries`"
