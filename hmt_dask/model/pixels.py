"""The pixels of one image or block, decoded, as training and segmenting take them."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array
from ..regions.intensity import Levels

_BLANK = 0.1
"""A slice is blank if its deviation is below this share of the median slice's."""


@dataclass(frozen=True, eq=False)
class Pixels:
    """Every array ends in the axes (Z, Y, X); an image has Z = 1."""

    image: Array
    """(C, Z, Y, X), normalised."""
    levels: tuple[Levels, ...]
    """What each slice was normalised by."""
    inside: Array
    """False where masked."""
    maps: dict[str, Array] = field(default_factory=dict)
    """The user's maps for the detector, by their keywords; uint8 (C, Z, Y, X)."""
    superpixels: Array | None = None
    """The user's own, as dense int32."""
    channels: dict[str, Array] = field(default_factory=dict)
    """The user's further maps for the merge classifier, uint8."""

    def without_blanks(self) -> "Pixels":
        """Put the nearest sound slice in the place of each blank one, so that regions pass it."""
        spread = np.array([levels.spread for levels in self.levels])
        sound = np.flatnonzero(spread > _BLANK * np.median(spread))
        for values in self.maps.values():
            varied = sound[np.ptp(values, axis=(0, 2, 3))[sound] > 0]
            sound = varied if 2 * len(varied) > len(sound) else sound
        if len(sound) in (0, len(spread)):
            return self
        take = sound[np.abs(np.arange(len(spread))[:, None] - sound).argmin(axis=1)]
        own = self.superpixels
        if own is not None:
            own = np.where(np.ptp(own, axis=(1, 2), keepdims=True) > 0, own, own[take])
        return replace(
            self,
            image=self.image[:, take],
            levels=tuple(self.levels[z] for z in take),
            maps={name: values[:, take] for name, values in self.maps.items()},
            superpixels=own,
            channels={name: plane[take] for name, plane in self.channels.items()},
        )
