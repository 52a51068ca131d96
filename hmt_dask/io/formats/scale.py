"""The size of a file's voxels, and its place in a larger volume."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Voxel = tuple[float, float, float]
"""Lengths along z, y and x."""

_UNITS = {
    1e-3: "pm picometer",
    0.1: "å a angstrom ångström \\u00c5 \\u212b",
    1.0: "nm nanometer",
    1e3: "um µm μm \\u00b5m micrometer micron",
    1e6: "mm millimeter",
    1e7: "cm centimeter",
    1e9: "m meter",
}
_NANOMETRES = {name: size for size, names in _UNITS.items() for name in names.split()}


def nanometres(unit: Any) -> float | None:
    name = (unit.decode() if isinstance(unit, bytes) else str(unit)).strip().lower()
    return _NANOMETRES.get(name.replace("metre", "meter").removesuffix("s"))


def _rounded(values: Sequence[float]) -> Voxel:
    z, y, x = (float(f"{value:.7g}") for value in values)
    return z, y, x


@dataclass(frozen=True)
class Scale:
    voxel: Voxel | None = None
    physical: bool = True
    """Whether lengths are in nanometres. If not, only their ratios mean anything."""
    has_thickness: bool = True
    """If not, the file gives only the size of a pixel, and the voxel's z is 1."""
    origin: Voxel = (0.0, 0.0, 0.0)
    """The place of the first voxel: in the voxel's units, or else in voxels."""
    is_placed: bool = False
    """Whether the format can state an origin, so that one of 0 means something too."""
    in_file_order: bool = False
    """Whether the lengths still follow the file's axes, which have yet to be named."""

    @classmethod
    def of(
        cls, sizes: Sequence[Any], units: Sequence[Any], origin: Sequence[Any] | None = None
    ) -> "Scale":
        """Read the sizes along z, y and x, each with its unit. None or 0 is unknown."""
        lengths = [float(size) if size and 0 < float(size) < math.inf else None for size in sizes]
        factors = [nanometres(unit) for unit in units]
        physical = bool(factors[1] and factors[2])
        if not (lengths[1] and lengths[2] and (physical or origin is not None)):
            return cls()
        thick = bool(lengths[0] and (factors[0] or not physical))
        used = np.array([(factor or 1.0) if physical else 1.0 for factor in factors])
        voxel = np.array([length or 1.0 for length in lengths]) * used
        shift = np.array([0.0] * 3 if origin is None else origin, float) * used
        if not thick:
            voxel[0], shift[0] = 1, shift[0] / voxel[0]
        size = _rounded(voxel.tolist()) if physical or (voxel != 1).any() else None
        z, y, x = (float(f"{value:.12g}") for value in shift)
        return cls(size, physical, thick, (z, y, x), origin is not None)

    @classmethod
    def of_attributes(cls, attributes: Mapping[str, Any]) -> "Scale":
        """Read the attributes that CREMI, gunpowder, funlib and Fiji give an array."""

        def spatial(name: str) -> list[Any] | None:
            value = np.atleast_1d(attributes.get(name, [])).tolist()
            return value[-3:] if 2 <= len(value) <= 5 else None

        sizes, units = spatial("resolution") or spatial("voxel_size"), ["nm"] * 3
        if not sizes and (sizes := spatial("element_size_um")):
            units = ["um"] * 3
        units = spatial("units") or ([attributes["units"]] * 3 if "units" in attributes else units)
        offset = spatial("offset")
        if not (sizes or offset) or not all(
            isinstance(v, int | float) for v in (sizes or []) + (offset or [])
        ):
            return cls()
        if not sizes:
            sizes, units = [1] * 3, [""] * 3
        sizes, units = [None, *sizes][-3:], [units[0], *units][-3:]
        scale = cls.of(sizes, units, [0, 0, 0, *(offset or [])][-3:])
        return replace(scale, in_file_order=sizes[0] is not None)

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Scale":
        """Undo `dataclasses.asdict` and JSON."""
        lengths: dict[str, Any] = {
            name: tuple(v) for name, v in fields.items() if isinstance(v, list)
        }
        return cls(**fields | lengths)

    def along(self, axes: str) -> "Scale":
        """Bring lengths that follow the file's `axes` into the order z, y, x."""
        order = [axis for axis in axes if axis in "zyx"]
        if not self.in_file_order or len(order) < 3:
            return replace(self, in_file_order=False)
        z, y, x = map(order.index, "zyx")
        voxel = self.voxel and (self.voxel[z], self.voxel[y], self.voxel[x])
        origin = self.origin[z], self.origin[y], self.origin[x]
        return replace(self, voxel=voxel, origin=origin, in_file_order=False)

    def overridden(self, voxel: Voxel | None) -> "Scale":
        """Take the user's voxel size, if there is one. The origin stays on the same voxel."""
        if voxel is None:
            return self
        z, y, x = (self.corner * voxel).tolist()
        return Scale(voxel, origin=(z, y, x), is_placed=self.is_placed)

    @property
    def corner(self) -> Any:
        """The origin in voxels."""
        return np.array(self.origin) / (self.voxel or 1)

    @property
    def proportions(self) -> Voxel | None:
        """The voxel, in any unit, if all three of its sides are known."""
        return self.voxel if self.has_thickness else None

    @property
    def voxel_in_nm(self) -> Voxel | None:
        return self.proportions if self.physical else None

    def __str__(self) -> str:
        if self.voxel is None:
            return "unknown"
        sides = " x ".join(f"{side:g}" for side in self.voxel[not self.has_thickness :])
        text = f"{sides} nm" if self.physical else sides
        return text if self.has_thickness else f"{text} in a slice, whose thickness is unknown"
