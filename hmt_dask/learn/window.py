"""The pixels of one image, tile or block, as all learning and segmenting takes them."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array
from ..regions.intensity import Levels


@dataclass(frozen=True, eq=False)
class Window:
    """Every array ends in the axes (Z, Y, X); an image has Z = 1."""

    image: Array
    """(C, Z, Y, X), normalised."""
    levels: tuple[Levels, ...]
    """What each slice was normalised by."""
    inside: Array
    """False where masked."""
    boundaries: Array | None = None
    """uint8, high on boundaries."""
    superpixels: Array | None = None
    """The user's own, as dense int32."""
    channels: dict[str, Array] = field(default_factory=dict)
    """The user's further maps, uint8."""

    def without_blanks(self) -> "Window":
        """Put the nearest sound slice in the place of each blank one, so that regions pass it."""
        spread = np.array([levels.spread for levels in self.levels])
        sound = np.flatnonzero(spread > 0.1 * np.median(spread))
        if self.boundaries is not None:
            varied = sound[np.ptp(self.boundaries, axis=(1, 2))[sound] > 0]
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
            boundaries=None if self.boundaries is None else self.boundaries[take],
            superpixels=own,
            channels={name: plane[take] for name, plane in self.channels.items()},
        )
