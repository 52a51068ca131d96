"""Which slice of one source belongs to which slice of another."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError


class Roster(NamedTuple):
    """A source as pairing sees it. A stack in one file has no names."""

    label: str
    size: int
    names: Sequence[str] | None


def select(slices: str | slice | range | None, roster: Roster) -> range:
    """Apply `--slices`, a Python range."""
    if isinstance(slices, range):
        slices = slice(slices.start, slices.stop, slices.step)
    try:
        if isinstance(slices, str) and ":" in slices:
            slices = slice(*(int(part) if part.strip() else None for part in slices.split(":")))
        if not isinstance(slices, slice | None):
            raise ValueError(slices)
        chosen = range(roster.size)[slices or slice(None)]
    except (ValueError, TypeError):
        raise InputError(f"`--slices` is {slices!r}: give a range such as 0:20.") from None
    if not chosen or chosen.step < 0:
        raise InputError(
            f"`--slices` selects none of the {roster.size} slices of {roster.label} in rising "
            f"order: give a range within 0:{roster.size}."
        )
    return chosen


def _numbers(roster: Roster) -> Sequence[int] | None:
    if roster.names is None:
        return range(roster.size)
    found = [re.search(r"(\d+)\D*$", name) for name in roster.names]
    numbers = [int(match[1]) for match in found if match]
    return numbers if len(set(numbers)) == roster.size else None


def _match(ours: Sequence | None, theirs: Sequence | None) -> dict[int, int]:
    where = {key: j for j, key in enumerate(theirs or ())}
    return {i: where[key] for i, key in enumerate(ours or ()) if key in where}


def _by_name(ours: Roster, theirs: Roster) -> dict[int, int]:
    if found := _match(ours.names, theirs.names):
        return found
    both = ours.names is not None and theirs.names is not None
    if not both and (ours.size == theirs.size or ours.names is theirs.names):
        return {}
    a, b = _numbers(ours), _numbers(theirs)
    if a is None or b is None:
        return {}
    found = _match(a, b)
    if 0 < len(found) < ours.size == theirs.size and sorted(b)[0] - sorted(a)[0] in (-1, 1):
        raise InputError(
            f"{ours.label} is numbered from {min(a)} and {theirs.label} from {min(b)}, with as "
            "many files: pairing by number could be off by one. Rename one set to match."
        )
    named = ours if theirs.names is None else theirs
    return found if both or len(found) == named.size else {}


def pair(ours: Roster, chosen: Sequence[int], theirs: Roster) -> dict[int, int]:
    """Map chosen indices to the other source's: by name, else by number, else by position.

    Pairing by name or number may leave some out. By position, the other source must have as
    many slices as all of ours, or as the chosen ones.
    """
    found = _by_name(ours, theirs)
    if not found and theirs.size in (ours.size, len(chosen)):
        found = {
            i: j for j, i in enumerate(range(ours.size) if theirs.size == ours.size else chosen)
        }
    if not found:
        raise InputError(
            f"{ours.label} ({ours.size} slices) and {theirs.label} ({theirs.size}) cannot be "
            "paired. Give their files equal names or equal trailing numbers, or equal counts."
        )
    return {i: found[i] for i in chosen if i in found}
