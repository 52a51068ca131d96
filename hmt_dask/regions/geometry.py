"""How the voxels of neighbouring slices relate: not at all, loosely, or like any others."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Triple

THICK = 2.0
"""Slices count as thick from this many times the size of a pixel."""


@dataclass(frozen=True)
class Geometry:
    name: str
    """As it is stored in models and results."""
    is_volume: bool
    """Whether one object keeps its id from slice to slice."""
    layered: bool
    """Whether superpixels stay within a slice, and contacts between slices are described apart."""
    block: Triple
    """The default size of the part that one task owns."""
    halo: Triple
    """What a task reads around its block, so that it judges the block's rim in context."""
    face_weight: float
    """The area of a contact between two slices, as a share of that of one within a slice."""

    def crack_weight(self, axis: int) -> float:
        """Weigh the contact between two voxels that follow each other along `axis`."""
        return self.face_weight if axis == 0 else 1.0


FLAT = Geometry("2d", False, True, (1, 2048, 2048), (0, 96, 96), 0.2)
ANISOTROPIC = Geometry("anisotropic", True, True, (48, 512, 512), (6, 64, 64), 0.2)
ISOTROPIC = Geometry("isotropic", True, False, (128, 256, 256), (24, 32, 32), 1.0)
GEOMETRIES = {geometry.name: geometry for geometry in (FLAT, ANISOTROPIC, ISOTROPIC)}


def of_voxel(voxel: Sequence[float] | None) -> Geometry | None:
    """Judge a volume by its voxel size (z, y, x), if that is known."""
    if voxel is None:
        return None
    return ISOTROPIC if voxel[0] < THICK * min(voxel[1:]) else ANISOTROPIC
