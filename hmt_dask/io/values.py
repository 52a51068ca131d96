"""What stored values mean. That is decided once per source, and then applied to each read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import Array, to_byte
from ..errors import InputError
from ..regions.labels import components, crack_map
from .formats import UnreadableError
from .plane import Plane, Reader

_PROBE_SIDE = 1024
_CREMI_IGNORED = (2**64 - 1, 2**64 - 2, 2**64 - 3)


def opaque(plane: Plane, data: Array) -> Array:
    """Drop an alpha channel, and the copies of a grey channel."""
    if len(data) == 1 or not plane.header.colour:
        return data
    if plane.header.alpha or (len(data) == 4 and data[3].min() == data[3].max()):
        data = data[:-1]
    same = len(data) == 3 and (data[0] == data[1]).all() and (data[0] == data[2]).all()
    return data[:1] if same else data


class Facts(NamedTuple):
    """What a look at the middle of one slice shows."""

    plane: Plane
    channels: int
    low: float
    high: float
    mean: float
    whole: bool
    """Whether all values are whole numbers."""
    values: int
    """How many distinct values there are; 3 stands for more."""
    parts: tuple[int, int]
    """For two values, the connected parts of the lower and of the higher."""


def probe(plane: Plane, read: Reader, channel: int | None = None) -> Facts:
    ys, xs = (slice(max(n - _PROBE_SIDE, 0) // 2, (n + _PROBE_SIDE) // 2) for n in plane.shape)
    data = _pick(plane, read(ys, xs), channel)
    low, high = float(data.min()), float(data.max())
    values = 1 if low == high else 2 if ((data == low) | (data == high)).all() else 3
    parts = [ndimage.label(data[0] == value)[1] if values == 2 else 0 for value in (low, high)]
    whole = data.dtype.kind != "f" or bool((data == data.round()).all())
    mean = float(data.mean(dtype=np.float64))
    return Facts(plane, len(data), low, high, mean, whole, values, (parts[0], parts[1]))


def _pick(plane: Plane, data: Array, channel: int | None) -> Array:
    if channel is not None and not 0 <= channel < len(data):
        raise InputError(
            f"{plane} has no channel {channel}: give `--boundary-channel` 0 to {len(data) - 1}."
        )
    data = opaque(plane, data) if channel is None else data[channel : channel + 1]
    if data.dtype.kind == "f" and not np.isfinite(data).all():
        raise UnreadableError(f"{plane} holds NaN or infinite values. Replace them with numbers.")
    return data


def image(plane: Plane, data: Array, channels: int) -> Array:
    """Give (`channels`, H, W); grey stands in for colour, but not the reverse."""
    data = _pick(plane, data, None)
    if len(data) not in (1, channels):
        raise UnreadableError(
            f"{plane} has {len(data)} channels, but the model and the other images have "
            f"{channels}. Convert it to match, or train on images like it."
        )
    return np.broadcast_to(data, (channels, *data.shape[1:]))


def mask(plane: Plane, data: Array) -> Array:
    return np.logical_or.reduce(_pick(plane, data, None))


@dataclass(frozen=True)
class MapDecoder:
    """How a map becomes uint8 (C, H, W). Only affinities have more than one channel."""

    low: float
    high: float
    channel: int | None = None
    dark: bool = False
    strict: bool = True
    """Whether values outside the range are an error, and not clipped."""
    several: bool = False

    def __call__(self, plane: Plane, data: Array) -> Array:
        data = _pick(plane, data, self.channel)
        if len(data) > 1 and not (plane.header.holds_cracks or self.several):
            raise UnreadableError(_several(plane, len(data), self.strict))
        values = crack_map(data)[None] if plane.header.holds_cracks and len(data) > 1 else data
        if values.dtype != np.uint8 or (self.low, self.high) != (0, 255):
            unit = (values - np.float32(self.low)) / np.float32(self.high - self.low)
            if self.strict and (unit.min() < -0.01 or unit.max() > 1.01):
                raise UnreadableError(_out_of_range(plane, values.min(), values.max()))
            values = to_byte(unit)
        return 255 - values if self.dark else values


def _several(plane: Plane, count: int, boundaries: bool) -> str:
    remedy = (
        "Pick one with `--boundary-channel`" if boundaries else "Give each as a source of its own"
    )
    return f"{plane} has {count} channels, but a map has one. {remedy}."


def _out_of_range(plane: Plane, low: float, high: float) -> str:
    return (
        f"{plane} has values from {low:g} to {high:g}, out of range for a map in 0-1, 0-255 or "
        "0-65535 like the rest of its stack. Rescale it, or give its full value as "
        "`--boundary-max`."
    )


def map_decoder(
    facts: Sequence[Facts],
    strict: bool,
    channel: int | None = None,
    top: float | None = None,
    several: bool = False,
) -> MapDecoder:
    """Find a stack's scale. A boundary map (`strict`) must have a usual one."""
    for fact in facts:
        if fact.channels > 1 and not (fact.plane.header.holds_cracks or several):
            raise InputError(_several(fact.plane, fact.channels, strict))
    lowest, highest = min(facts, key=lambda f: f.low), max(facts, key=lambda f: f.high)
    low, high, whole = lowest.low, highest.high, all(fact.whole for fact in facts)
    if top is None:
        top = next((t for t in (1, 255, 65535) if high <= 1.01 * t), 0)
        if high == 0 and highest.plane.header.dtype in ("uint8", "uint16"):
            top = np.iinfo(highest.plane.header.dtype).max
        elif not whole and top > 1 and high < top / 8:
            top = 0  # more likely logits or distances than so faint a map
    if top > 0 and low >= -0.01 * top and high <= 1.01 * top:
        return MapDecoder(0, top, channel, strict=strict, several=several)
    if strict:
        raise InputError(_out_of_range((lowest if low < 0 else highest).plane, low, high))
    return MapDecoder(low, max(high, low + 1e-6), strict=False)


def ids(plane: Plane, data: Array) -> Array:
    """Give (K, H, W) uint64: several label images, or one from a colour per region."""
    data, header = _pick(plane, data, None), plane.header
    if data.dtype.kind == "f":
        if (data != data.round()).any():
            raise UnreadableError(
                f"{plane} holds fractions, but ids are whole numbers. Give labels."
            )
        data = data if data.min() >= 0 else data.astype(np.int64)
    coloured = header.axes.endswith("c") or data.itemsize == 1
    coloured = coloured and header.size("c") in (3, 4) and header.colour
    data = data.astype(np.uint64)
    if coloured:
        data = np.broadcast_to(data[:3], (3, *data.shape[1:]))
        grey = (data[0] == data[1]) & (data[0] == data[2])
        return np.where(grey, data[0], 1 << 48 | data[0] << 32 | data[1] << 16 | data[2])[None]
    return data


@dataclass(frozen=True)
class TruthDecoder:
    """How truth becomes (K, H, W) uint64, with 0 where it is unlabelled."""

    ignored: tuple[int, ...] = (0,)
    membrane: bool | None = None
    """For a mask of membranes: whether they have its higher value."""
    low: float = 0

    def __call__(self, plane: Plane, data: Array) -> Array:
        if self.membrane is not None:
            cells = (_pick(plane, data, None)[:1] > self.low) != self.membrane
            return components(cells).astype(np.uint64)
        truths = ids(plane, data)
        if self.ignored == (0,):
            return truths
        ignored = np.isin(truths, np.array([i % 2**64 for i in self.ignored], np.uint64))
        truths[truths == 0] = self.ignored[0] % 2**64  # a real 0 takes an id that is free
        truths[ignored] = 0
        return truths


def ids_decoder(facts: Sequence[Facts], ignored: Sequence[int] | None) -> TruthDecoder:
    plane = facts[0].plane
    for fact in facts:
        if not fact.whole or fact.plane.header.url.lower().endswith((".jpg", ".jpeg")):
            raise InputError(
                f"{fact.plane} holds fractions or is a JPEG, and so has no exact ids. "
                "Save the labels as whole numbers, in PNG or TIFF."
            )
    if ignored:
        return TruthDecoder(tuple(ignored))
    marks = {value for fact in facts for value in (fact.low, fact.high)} - {0}
    binary = all(fact.values <= 2 and fact.channels == 1 for fact in facts)
    if (
        binary
        and (len(marks) == 1 or marks == {1, 255})
        and any(f.low == 0 < f.high for f in facts)
    ):
        raise InputError(
            f"{plane} has only two values, so it is a mask and not region ids. Give it as "
            "`--membranes`, or add `--ignore-id 0` if it really labels one region."
        )
    return TruthDecoder(_CREMI_IGNORED if plane.header.cremi else (0,))


def membrane_decoder(facts: Sequence[Facts], polarity: str | None) -> TruthDecoder:
    """Membranes are the rarer value or, where both are common, the one in fewer parts."""
    for fact in facts:
        if fact.values > 2:
            raise InputError(
                f"{fact.plane} has more than two values, so it is not a mask of membranes. Give "
                "region ids as `--truth`, and a map of probabilities as `--boundaries`."
            )
    mixed = [fact for fact in facts if fact.values == 2]
    if not mixed:
        raise InputError(f"{facts[0].plane} is all one value: give a mask that shows membranes.")
    share = np.mean([(f.mean - f.low) / (f.high - f.low) for f in mixed])
    low_parts, high_parts = np.sum([fact.parts for fact in mixed], axis=0)
    bright = (
        share < 0.5 if abs(share - 0.5) > 0.2 or low_parts == high_parts else high_parts < low_parts
    )
    bright = polarity == "bright" if polarity else bool(bright)
    return TruthDecoder(membrane=bright, low=min(fact.low for fact in mixed))


@dataclass(frozen=True)
class Decoders:
    """How the values of each source of a run are decoded."""

    channels: int = 1
    """Of the images."""
    maps: Mapping[str, MapDecoder] = field(default_factory=dict)
    """By the source's role."""
    truth: TruthDecoder = field(default_factory=TruthDecoder)
    boundary_mean: float = 0.0
    """The mean of the user's boundary maps or affinities as they are stored, from 0 to 1."""

    def with_polarity(self, role: str, dark: bool) -> "Decoders":
        """Say whether the user's maps of this `role` are dark on boundaries."""
        return replace(self, maps={**self.maps, role: replace(self.maps[role], dark=dark)})
