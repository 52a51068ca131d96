"""A run's sources, opened and paired with its images, and how their values are to be read."""

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..store import decode, files
from ..store.decode import Facts, MapScale, TruthCode
from ..store.formats import UnreadableError
from ..store.formats.header import Voxel
from ..store.pairing import Roster, pair, select
from ..store.plane import Plane, take
from ..store.source import Source, open_source
from .progress import note
from .runner import Runner
from .task import Failure, spare

CHANNEL = "channel "
_LABELS = ("truth", "membranes", "superpixels", "mask", "labels")
_PROBED = 24
SMALL = 2048 * 2048
"""Pixels of one image that is not worth a cluster."""


@dataclass(frozen=True)
class Hints:
    """The options that settle what files leave open."""

    axes: str | Mapping[str, str] | None = None
    boundary_channel: int | None = None
    boundary_max: float | None = None
    boundary_polarity: str | None = None
    membrane_polarity: str | None = None
    ignore_id: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("boundary_polarity", "membrane_polarity"):
            if getattr(self, name) not in (None, "bright", "dark"):
                raise InputError(f"{name} is {getattr(self, name)!r}: give 'bright' or 'dark'.")

    @classmethod
    def split(cls, settings: Mapping[str, Any]) -> tuple["Hints", dict[str, Any]]:
        """Separate keywords into hints and the rest, dropping those that are None."""
        rest = {name: value for name, value in settings.items() if value is not None}
        return cls(**{f.name: rest.pop(f.name) for f in fields(cls) if f.name in rest}), rest

    def open(self, role: str, given: Any) -> Source:
        """Open a source with the axes named for it, or else with those named for all."""
        name = role.removeprefix(CHANNEL)
        named = {"": self.axes} if isinstance(self.axes, str) else dict(self.axes or {})
        opener = functools.partial(open_source, given, labels=role in _LABELS)
        if name in named or role == "images":
            return opener(axes=named.get(name, named.get("")))
        try:
            return opener(option=f"--axes {name}=...")
        except InputError:
            if "" not in named:
                raise
            return opener(axes=named[""], option=f"--axes {name}=...")


@dataclass(frozen=True)
class Reading:
    """How the values of each source are decoded."""

    channels: int = 1
    maps: Mapping[str, MapScale] = field(default_factory=dict)
    truth: TruthCode = field(default_factory=TruthCode)


def parse_voxel(voxel: Any) -> Voxel | None:
    if voxel is None:
        return None
    try:
        z, y, x = map(float, voxel.split(",") if isinstance(voxel, str) else voxel)
        if not all(0 < side < math.inf for side in (z, y, x)):
            raise ValueError(voxel)
    except (ValueError, TypeError):
        raise InputError(f"--voxel-size is {voxel!r}: give Z,Y,X in nm, such as 40,4,4.") from None
    return z, y, x


def truth_role(truth: Any, membranes: Any) -> tuple[str, Any]:
    if (truth is None) == (membranes is None):
        raise InputError("give either --truth (region ids) or --membranes (a mask), and not both.")
    return ("truth", truth) if membranes is None else ("membranes", membranes)


def paired(
    roster: Roster, shapes: Mapping[int, Any], role: str, source: Source
) -> dict[int, Plane]:
    """Pair a source with the slices whose `shapes` are given. Only truth may leave some out."""
    if role == "mask" and len(source.planes) == 1:
        found = dict.fromkeys(shapes, 0)
    else:
        found = pair(roster, list(shapes), source.roster)
    missing = [roster.names[i] if roster.names else str(i) for i in shapes if i not in found]
    if missing and (role not in ("truth", "membranes") or not found):
        raise InputError(
            f"{source} has nothing for slice {missing[0]} of {roster.label}. Add it, or choose "
            "other --slices."
        )
    if missing:
        shown = ", ".join(missing[:5]) + ", ..." * (len(missing) > 5)
        note(f"Skipping {len(missing)} of {len(shapes)} images, which have no truth: {shown}")
    planes = {i: source.planes[j] for i, j in found.items()}
    for i, plane in planes.items():
        if shapes[i] and plane.shape != shapes[i] and not plane.problem:
            raise InputError(
                f"{plane} has shape {plane.shape}, but slice "
                f"{roster.names[i] if roster.names else i} of {roster.label} has shape "
                f"{shapes[i]}. Give sources of one size, or name their --axes."
            )
    return planes


def spread(items: Sequence[Any], count: int) -> list[Any]:
    """Take up to `count` items, evenly."""
    spots = np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int))
    return [items[i] for i in spots]


def _probe(channel: int | None, plane: Plane) -> Facts:
    return decode.probe(plane, plane.read, channel)


def probe(
    runner: Runner, source: Source, planes: Iterable[Plane], channel: int | None = None
) -> list[Facts]:
    """Look at some slices. Unreadable ones among stored slices are left for the work to report."""
    chosen = spread(list(dict.fromkeys(planes)), _PROBED)
    if source.array is not None:
        return [decode.probe(p, functools.partial(read_plane, source, p), channel) for p in chosen]
    look = functools.partial(spare, functools.partial(_probe, channel))
    found = runner.map("Checking the input", look, chosen, group=6)
    facts = [fact for fact in found if not isinstance(fact, Failure)]
    if not facts:
        raise UnreadableError(found[0].message)
    return facts


def read_plane(source: Source, plane: Plane, ys: slice, xs: slice) -> Any:
    """Read in this process, from storage or from the source's array."""
    if source.url:
        return plane.read(ys, xs)
    return take(source.array, plane.header, slice(plane.z, plane.z + 1), ys, xs)[0]


@dataclass(frozen=True, eq=False)
class Inputs:
    sources: dict[str, Source]
    """By role: "images", "boundaries", "truth", "channel NAME" and so on."""
    chosen: range
    slices: dict[int, dict[str, Plane]]
    """The planes of each chosen image that has all that it needs."""
    hints: Hints

    @classmethod
    def open(
        cls, images: Any, others: Mapping[str, Any], channels: Any, slices: Any, hints: Hints
    ) -> "Inputs":
        given = {role: value for role, value in others.items() if value is not None}
        given |= {CHANNEL + name: value for name, value in sorted((channels or {}).items())}
        sources = {role: hints.open(role, v) for role, v in ({"images": images} | given).items()}
        first, roster = sources["images"], sources["images"].roster
        chosen = select(slices, roster)
        found = {i: {"images": first.planes[i]} for i in chosen}
        for role in given:
            shapes = {i: None if first.planes[i].problem else first.planes[i].shape for i in found}
            planes = paired(roster, shapes, role, sources[role])
            found = {i: found[i] | {role: plane} for i, plane in planes.items()}
        return cls(sources, chosen, found, hints)

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(r.removeprefix(CHANNEL) for r in self.sources if r.startswith(CHANNEL))

    @property
    def urls(self) -> list[str]:
        """Each source, and each file in it."""
        urls = [source.url for source in self.sources.values()]
        urls += [p.header.url for s in self.sources.values() if s.url for p in s.planes]
        return [url for url in dict.fromkeys(urls) if url]

    @property
    def identity(self) -> dict[str, Any]:
        """What the user asked for, as plain JSON. The files' contents are in `stamp`."""
        (_, images), *others = ((role, source.identity) for role, source in self.sources.items())
        hints = json.loads(json.dumps(asdict(self.hints), default=str))
        everything = len(self.chosen) == len(self.sources["images"].planes)
        chosen = None if everything else [self.chosen[0], self.chosen[-1] + 1, self.chosen.step]
        return {"images": images, "maps": dict(others), "reading": hints, "slices": chosen}

    @property
    def first_files(self) -> list[str]:
        return [source.header.url for source in self.sources.values() if source.url]

    @property
    def is_small(self) -> bool:
        """Whether this is one image that is not worth a cluster."""
        (first, *others) = self.slices.values()
        return not others and math.prod(first["images"].shape) <= SMALL

    def stamp(self, indices: Iterable[int]) -> str:
        return files.digest(
            [{r: (p.stamp, p.z) for r, p in self.slices[i].items()} for i in indices]
        )

    def planes(self, role: str) -> list[Plane]:
        return [planes[role] for planes in self.slices.values()]

    def require_volume(self) -> None:
        if not self.sources["images"].is_stack:
            raise InputError(f"{self.sources['images']} has images of several sizes: drop --3d.")

    def settle(self, runner: Runner) -> tuple[Reading, float]:
        """Decide how to read each source. Also give the boundary map's mean, taken as bright."""
        hints, reading, maps, mean = self.hints, Reading(), {}, 0.0
        for role, source in self.sources.items():
            if role == "images":
                count = max(fact.channels for fact in probe(runner, source, self.planes(role)))
                reading = replace(reading, channels=count)
            elif role in ("truth", "membranes"):
                code = settle_truth(runner, role, source, self.planes(role), hints)
                reading = replace(reading, truth=code)
            elif role == "boundaries":
                facts = probe(runner, source, source.planes, hints.boundary_channel)
                maps[role] = decode.settle_map(
                    facts, True, hints.boundary_channel, hints.boundary_max
                )
                varied = [fact for fact in facts if fact.values > 1] or facts
                mean = float(np.mean([fact.mean for fact in varied])) / maps[role].high
            elif role.startswith(CHANNEL):
                maps[role] = decode.settle_map(probe(runner, source, source.planes), False)
        return replace(reading, maps=maps), mean


def settle_truth(
    runner: Runner, role: str, source: Source, planes: Iterable[Plane], hints: Hints
) -> TruthCode:
    facts = probe(runner, source, planes)
    if role == "membranes":
        return decode.settle_membranes(facts, hints.membrane_polarity)
    ignored = None if hints.ignore_id is None else np.array(hints.ignore_id, object).ravel()
    return decode.settle_truth(facts, None if ignored is None else [int(i) for i in ignored])


def refuse_unknown(names: Iterable[str], known: Iterable[str] = ()) -> None:
    for name in set(names) - set(known):
        choices = [*known, *(hint.name for hint in fields(Hints))]
        raise InputError(f"there is no option {name!r} here: use one of {', '.join(choices)}.")


def with_polarity(reading: Reading, dark: bool) -> Reading:
    scale = replace(reading.maps["boundaries"], dark=dark)
    return replace(reading, maps={**reading.maps, "boundaries": scale})
