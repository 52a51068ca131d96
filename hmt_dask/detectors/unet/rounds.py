"""Training a net and its cross-fitting nets in rounds, with a checkpoint after each."""

import functools
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.arrays import generator
from ...common.options import Options
from ...storage.archive import Contents
from ..protocol import Records, TrainingData, Workers
from ..targets import without_fold

MAIN = -1
"""The number of the net that learns from all truth. Net k >= 0 never sees band k of any slice."""
DEFAULT_FOLDS = 2
PLENTY = 25_000_000
"""From this many known pixels on, a net cannot learn them by heart, and needs no cross-fitting."""
_ROUNDS, _STEPS_PER_ROUND = 10, (25, 200)
"""Progress shows after each round, so a short training has short rounds."""
_MODULES = {"onnx": "flat_net", "stack": "stack_design"}
"""The module that defines the net of each kind of detector."""


@dataclass(frozen=True)
class TrainingConfig:
    """All that a worker needs in order to take nets through a round."""

    records: Records
    data: TrainingData
    options: Options
    """With `detector_steps` and `folds` filled in."""
    module: str
    """The module of this package that defines the net, as its class `Design`."""
    pool: int
    """How many patches one round learns from, which bounds its memory."""

    @property
    def steps(self) -> int:
        return self.options.detector_steps or 0

    @property
    def rounds(self) -> int:
        return -(-self.steps // int(np.clip(self.steps // _ROUNDS, *_STEPS_PER_ROUND)))

    @property
    def fold_nets(self) -> list[int]:
        folds = self.options.folds or 1
        return list(range(folds)) if folds > 1 else []

    def design(self, name: str = "") -> Any:
        module = importlib.import_module(f".{name or self.module}", __package__)
        return module.Design(self.options, self.data)

    def _inheritance(self) -> Any:
        from .inheriting import Inheritance

        if (start := self.data.start) is None:
            return None
        module = _MODULES[start.kind]
        return Inheritance.of(start, self.design(module), module == self.module)

    def rounds_done(self, net: int) -> int:
        checkpoint = self.records.find(f"unet{net}")
        return checkpoint[0]["rounds"] if checkpoint else 0

    def advance(self, number: int, nets: Sequence[int]) -> None:
        """Take `nets` through round `number`. Fold nets share the main net's count of steps."""
        from .steps import train_steps

        design, start, pool = self.design(), self._inheritance(), None
        for net in nets:
            name = f"unet{net}"
            meta, state = self.records.load(name) if number else self.records.find(name) or ({}, {})
            if meta.get("rounds", 0) > number:
                continue
            if meta.get("rounds", 0) < number:
                raise OSError(f"the checkpoint {name} is older than the one last written")
            if pool is None:
                pool = self._pool(design, number)
            seen = pool
            if net != MAIN:
                seen = [part for patch in pool for part in without_fold(patch, net)] or pool
            total = max(self.steps // len(nets), self.rounds)
            steps = range(total * number // self.rounds, total * (number + 1) // self.rounds)
            threads = 1 if self.fold_nets else 2  # the fold nets, if any, take the second core
            seed = self.options.seed + net + 1
            state = train_steps(design, seen, state, steps, total, seed, threads, start)
            self.records.save(name, ({"rounds": number + 1}, state))

    def _pool(self, design: Any, number: int) -> list[Any]:
        patches = self.data.patches
        chosen = generator(self.options.seed, number).permutation(len(patches))[: self.pool]
        return [design.patch(**self.records.load(patches[i][0])[1]) for i in sorted(chosen)]

    def export(self, net: int) -> None:
        state = self.records.load(f"unet{net}")[1]
        self.records.save(f"exported{net}", self.design().export(state).store())


def exported(records: Records, net: int) -> Contents:
    """Give the stored form of a net that `train` has finished."""
    return records.load(f"exported{net}")


def train(workers: Workers, config: TrainingConfig) -> None:
    """Train the main net on one worker and, beside it, all fold nets on another."""
    nets = [MAIN, *config.fold_nets]
    with workers.stage("Training the U-Net", config.steps) as meter:
        for number in range(min(map(config.rounds_done, nets)), config.rounds):
            advance = functools.partial(config.advance, number)
            workers.map("U-Net", advance, [group for group in (nets[:1], nets[1:]) if group])
            meter.update(config.steps * (number + 1) // config.rounds)
    workers.map("Exporting the U-Net", config.export, nets)
