"""One labelled block of the training data."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Box
from ...detectors.targets import LabelledBlock, Zero
from ...model.pixels import Pixels
from ..reading import BlockReader

TRIED = 8
"""Examples on which a choice is made, such as that of the maps' polarity or of the watershed."""


@dataclass(frozen=True)
class Example:
    """A block with its halo. Halos overlap, so only the core teaches or is scored."""

    reader: BlockReader
    core: Box
    data_set: int = 0
    number: int = 0
    """It names the example's records, and seeds its random choices."""
    zero: Zero = Zero.UNKNOWN
    hidden: frozenset[int] = frozenset()
    """Slices whose truth is held out for validation."""
    around: BlockReader | None = None
    """For a single slice and a detector that sees several: the images of its neighbours too."""

    @property
    def own_slices(self) -> tuple[int, ...]:
        return self.reader.indices[self.core[0]]

    def truths(self) -> Array:
        truths = self.reader.truths()
        truths[:, [index in self.hidden for index in self.reader.indices]] = 0
        return truths

    def in_core(self, shape: tuple[int, ...]) -> Array:
        found = np.zeros(shape, bool)
        found[self.core] = True
        return found

    def labelled(self, pixels: Pixels) -> LabelledBlock:
        """Put the truth beside the example's pixels."""
        sound = np.array([levels.spread > 0 for levels in pixels.levels]) & ~pixels.blank_slices()
        sound[list(pixels.replaced)] = False
        usable = pixels.inside & sound[:, None, None] & self.in_core(pixels.inside.shape)
        return LabelledBlock(pixels.image, self.truths(), usable, self.zero)
