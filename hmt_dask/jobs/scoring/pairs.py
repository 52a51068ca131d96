"""Pairing what is scored with its truth."""

from collections.abc import Sequence
from typing import Any

from ..._messages import note
from ...errors import InputError
from ...io.inputs import paired
from ...io.pairing import pair, select
from ...io.plane import Plane
from ...io.source import Source
from ...results.stored import StoredResult
from .counting import Subject

Pairs = Sequence[tuple[Subject, Plane]]


def truth_for(
    result: StoredResult, role: str, truth: Source, slices: Any = None
) -> dict[int, Plane]:
    """Pair truth with a result; the keys count the result's own images."""
    wanted = select(slices, result.roster)
    place = {index: i for i, index in enumerate(result.indices) if index in wanted}
    if not place:
        raise InputError(f"`--slices` selects none of the slices that {result.url} holds: drop it.")
    shapes = {index: result.places[i].shape for index, i in place.items()}
    return {
        place[index]: plane for index, plane in paired(result.roster, shapes, role, truth).items()
    }


def pairs_of_labels(labels: Source, truth: Source, slices: Any) -> Pairs:
    chosen = select(slices, truth.roster)
    found = pair(truth.roster, chosen, labels.roster)
    if not found:
        raise InputError(
            f"{labels} has nothing for the chosen slices of {truth}: change `--slices`."
        )
    if slices is None and len(found) < len(labels.planes):
        note(f"Skipping {len(labels.planes) - len(found)} images, which have no truth.")
    pairs = [(labels.planes[j], truth.planes[i]) for i, j in found.items()]
    for ours, theirs in pairs:
        if ours.shape != theirs.shape and not (ours.problem or theirs.problem):
            raise InputError(
                f"{ours} has shape {ours.shape}, but {theirs} has shape {theirs.shape}. "
                "Give labels and truth of one size."
            )
    return pairs
