"""Looking at the sources before the work, to decide how their values are decoded."""

import functools
from collections.abc import Iterable

import numpy as np

from .._arrays import spread
from ..cluster.runner import Runner
from ..cluster.tasks import Failure, spare
from ..io import values
from ..io.formats import UnreadableError
from ..io.inputs import CHANNEL, TRUTH_ROLES, Inputs, ReadOptions
from ..io.plane import Plane, Storage
from ..io.source import InPlace, Source
from ..io.values import Decoders, Facts, TruthDecoder

_PROBED = 24
"""Slices of a source that are looked at."""


def _look(storage: Storage, channel: int | None, plane: Plane) -> Facts:
    return values.probe(plane, functools.partial(storage.read, plane), channel)


def _probe(
    runner: Runner, source: Source, planes: Iterable[Plane], channel: int | None = None
) -> list[Facts]:
    """Look at some slices. Unreadable ones among stored slices are left for the work to report."""
    chosen = spread(list(dict.fromkeys(planes)), _PROBED)
    look = functools.partial(_look, InPlace(source), channel)
    if source.array is not None:
        return list(map(look, chosen))
    found = runner.map("Checking the input", functools.partial(spare, look), chosen, group=6)
    facts = [fact for fact in found if not isinstance(fact, Failure)]
    if not facts:
        raise UnreadableError(found[0].message)
    return facts


def truth_decoder(
    runner: Runner, role: str, source: Source, planes: Iterable[Plane], options: ReadOptions
) -> TruthDecoder:
    facts = _probe(runner, source, planes)
    if role == "membranes":
        return values.membrane_decoder(facts, options.membrane_polarity)
    ignored = None if options.ignore_id is None else np.array(options.ignore_id, object).ravel()
    return values.ids_decoder(facts, None if ignored is None else [int(i) for i in ignored])


def choose_decoders(runner: Runner, inputs: Inputs) -> Decoders:
    """Decide how to read each source. A boundary map is taken as bright on boundaries."""
    options, maps, truth, mean = inputs.options, {}, TruthDecoder(), 0.0
    images = _probe(runner, inputs.sources["images"], inputs.planes("images"))
    for role, source in inputs.sources.items():
        if role in TRUTH_ROLES:
            truth = truth_decoder(runner, role, source, inputs.planes(role), options)
        elif role == inputs.detector_role:
            several = role == "affinities"
            channel = None if several else options.boundary_channel
            facts = _probe(runner, source, source.planes, channel)
            maps[role] = values.map_decoder(facts, True, channel, options.boundary_max, several)
            varied = [fact for fact in facts if fact.values > 1] or facts
            mean = float(np.mean([fact.mean for fact in varied])) / maps[role].high
        elif role.startswith(CHANNEL):
            maps[role] = values.map_decoder(_probe(runner, source, source.planes), False)
    return Decoders(max(fact.channels for fact in images), maps, truth, mean)
