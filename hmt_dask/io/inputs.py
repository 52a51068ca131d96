"""A run's sources, opened and paired with its images."""

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from .. import _files as files
from .._messages import note
from ..errors import InputError
from ..keywords import KEYWORDS
from .formats import UnreadableError
from .formats.header import Voxel
from .pairing import Roster, pair, select
from .plane import Plane
from .source import Source, open_source

# A source's role is the keyword that it was given under, or CHANNEL and a channel's name.
CHANNEL = "channel "
TRUTH_ROLES = ("truth", "membranes")
MAP_ROLES = ("boundaries", "superpixels", "mask")
_ID_ROLES = (*TRUTH_ROLES, "superpixels", "mask", "labels")
SMALL = 2048 * 2048
"""One image of up to this many pixels is not worth a cluster."""

Planes = Mapping[str, Plane]
"""One slice of each source, by role."""


@dataclass(frozen=True)
class ReadOptions:
    """The keywords that say what files leave open."""

    axes: str | Mapping[str, str] | None = None
    boundary_channel: int | None = None
    boundary_max: float | None = None
    boundary_polarity: str | None = None
    membrane_polarity: str | None = None
    ignore_id: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("boundary_polarity", "membrane_polarity"):
            if getattr(self, name) not in (None, "bright", "dark"):
                raise InputError(
                    f"`{KEYWORDS[name].flag}` is {getattr(self, name)!r}: give bright or dark."
                )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ReadOptions":
        """Pick these options from a function's arguments."""
        return cls(**{option.name: arguments.get(option.name) for option in fields(cls)})

    def stored(self) -> dict[str, Any]:
        """List the options as plain JSON, for an output's settings. The names are fixed."""
        names = ("axes", "boundary_channel", "boundary_max", "boundary_polarity")
        names += ("membrane_polarity", "ignore_id")  # type: ignore[assignment]
        return json.loads(json.dumps({name: getattr(self, name) for name in names}, default=str))

    def open(self, role: str, given: Any) -> Source:
        """Open a source with the axes named for it, or else with those named for all."""
        name = role.removeprefix(CHANNEL)
        named = {"": self.axes} if isinstance(self.axes, str) else dict(self.axes or {})
        opener = functools.partial(open_source, given, labels=role in _ID_ROLES)
        if name in named or role == "images":
            return opener(axes=named.get(name, named.get("")))
        try:
            return opener(option=f"`--axes {name}=zyx`")
        except InputError:
            if "" not in named:
                raise
            return opener(axes=named[""], option=f"`--axes {name}=zyx`")


def parse_voxel(voxel: Any) -> Voxel | None:
    if voxel is None:
        return None
    try:
        z, y, x = map(float, voxel.split(",") if isinstance(voxel, str) else voxel)
        if not all(0 < side < math.inf for side in (z, y, x)):
            raise ValueError(voxel)
    except (ValueError, TypeError):
        raise InputError(
            f"`--voxel-size` is {voxel!r}: give Z,Y,X in nm, such as 40,4,4."
        ) from None
    return z, y, x


def truth_role(arguments: Mapping[str, Any]) -> str:
    """Tell which kind of truth is among a function's arguments."""
    given = [role for role in TRUTH_ROLES if arguments.get(role) is not None]
    if len(given) != 1:
        raise InputError(
            "give either `--truth` (region ids) or `--membranes` (a mask), and not both."
        )
    return given[0]


def paired(
    roster: Roster, shapes: Mapping[int, Any], role: str, source: Source
) -> dict[int, Plane]:
    """Pair a source with the slices whose `shapes` are given. Only truth may leave some out."""
    if role == "mask" and len(source.planes) == 1:
        found = dict.fromkeys(shapes, 0)
    else:
        found = pair(roster, list(shapes), source.roster)
    missing = [roster.names[i] if roster.names else str(i) for i in shapes if i not in found]
    if missing and (role not in TRUTH_ROLES or not found):
        raise InputError(
            f"{source} has nothing for slice {missing[0]} of {roster.label}. Add it, or choose "
            "other `--slices`."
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
                f"{shapes[i]}. Give sources of one size, or name their `--axes`."
            )
    return planes


@dataclass(frozen=True, eq=False)
class Inputs:
    sources: dict[str, Source]
    """By role: "images", "boundaries", "truth", "channel NAME" and so on."""
    chosen: range
    slices: dict[int, dict[str, Plane]]
    """The planes of each chosen image that has all that it needs."""
    options: ReadOptions

    @classmethod
    def open(cls, arguments: Mapping[str, Any], truth_roles: Sequence[str] = ()) -> "Inputs":
        """Open and pair the sources among a function's arguments."""
        options, images, slices = (
            ReadOptions.among(arguments),
            arguments["images"],
            arguments.get("slices"),
        )
        roles = (*truth_roles, *MAP_ROLES)
        given = {role: arguments[role] for role in roles if arguments.get(role) is not None}
        channels = sorted((arguments.get("channels") or {}).items())
        given |= {CHANNEL + name: source for name, source in channels}
        sources = {role: options.open(role, v) for role, v in ({"images": images} | given).items()}
        first, roster = sources["images"], sources["images"].roster
        chosen = select(slices, roster)
        found = {i: {"images": first.planes[i]} for i in chosen}
        for role in given:
            shapes = {i: None if first.planes[i].problem else first.planes[i].shape for i in found}
            planes = paired(roster, shapes, role, sources[role])
            found = {i: found[i] | {role: plane} for i, plane in planes.items()}
        return cls(sources, chosen, found, options)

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
        everything = len(self.chosen) == len(self.sources["images"].planes)
        chosen = None if everything else [self.chosen[0], self.chosen[-1] + 1, self.chosen.step]
        return {
            "images": images,
            "maps": dict(others),
            "reading": self.options.stored(),
            "slices": chosen,
        }

    @property
    def first_files(self) -> list[str]:
        """One file of each source, by which to check that workers can read it."""
        return [source.header.url for source in self.sources.values() if source.url]

    @property
    def is_small(self) -> bool:
        """Whether this is one image that is not worth a cluster."""
        (first, *others) = self.slices.values()
        return not others and math.prod(first["images"].shape) <= SMALL

    def stamp(self, indices: Iterable[int]) -> str:
        """Give a hash that changes whenever the pixels of these slices may have."""
        return files.digest(
            [{r: (p.stamp, p.z) for r, p in self.slices[i].items()} for i in indices]
        )

    def planes(self, role: str) -> list[Plane]:
        return [planes[role] for planes in self.slices.values()]

    def require_volume(self) -> None:
        if not self.sources["images"].is_stack:
            raise InputError(f"{self.sources['images']} has images of several sizes: drop `--3d`.")

    def require_readable(self) -> None:
        for planes in self.slices.values():
            for plane in planes.values():
                if plane.problem:
                    raise UnreadableError(plane.problem)
