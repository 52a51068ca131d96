"""Maps and reductions over Dask bags, submitted in bounded batches."""

import collections
import contextlib
import functools
import itertools
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
import distributed
from dask.bag import Bag

from .._topics import STATUS
from .._version import __version__
from ..errors import HmtError
from . import task
from .progress import Progress, note

BATCH = 128
"""Partitions per graph. The scheduler holds two such graphs at a time, or more for many workers."""

Function = Callable[[Any], Any]


def _batched(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, size)):
        yield batch


class Runner:
    """Runs a job's stages on a cluster or, without a client, in this process."""

    def __init__(self, client: distributed.Client | None, job: str) -> None:
        self.client = client
        self.status: dict[str, Any] = {"id": uuid.uuid4().hex, "job": job, "state": "running"}
        self._progress: Progress | None = None
        self._published = self._idle_since = 0.0

    def publish(self, **changes: Any) -> None:
        """Update what the dashboard shows."""
        self.status |= changes
        self._published = time.monotonic()
        if self.client and self.client.status == "running":
            with contextlib.suppress(OSError):  # a lost scheduler shows in the work itself
                self.client.log_event(STATUS, self.status)

    @contextlib.contextmanager
    def stage(self, name: str, total: int) -> Iterator[Progress]:
        """Show one bar. Maps within the stage leave the counting to its owner."""
        self._progress = progress = Progress(name, total)
        try:
            self._report(progress, 0, True)
            yield progress
            self._report(progress, progress.done, True)
            progress.close()
        finally:
            self._progress = None

    def _report(self, progress: Progress, done: int, now: bool = False) -> None:
        progress.update(done)
        if now or time.monotonic() - self._published > 1:
            self.publish(
                stage=progress.stage,
                done=done,
                total=progress.total,
                elapsed=progress.elapsed,
                left=progress.left,
            )

    def map(
        self,
        stage: str,
        function: Function,
        items: Iterable[Any],
        total: int | None = None,
        *,
        group: int = 1,
    ) -> list[Any]:
        """Give the outcomes that are not None, in order. `group` items make one task."""
        batches = self._batches(stage, function, items, total, group, None)
        return [outcome for batch in batches for outcome in batch if outcome is not None]

    def call(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.map(stage, _apply, [(function, arguments)])[0][0]

    def fold(
        self,
        stage: str,
        function: Function,
        items: Iterable[Any],
        total: int | None,
        combine: Callable[[list[Any]], Any],
        sink: Function,
        group: int = 1,
    ) -> Iterator[Any]:
        """Reduce each batch by a tree of `combine`, and yield what `sink` makes of it there."""
        return self._batches(stage, function, items, total, group, (combine, sink))

    def _batches(
        self,
        stage: str,
        function: Function,
        items: Any,
        total: int | None,
        group: int,
        reduction: Any,
    ) -> Iterator[Any]:
        outer = self._progress
        total = len(items) if total is None else total
        with contextlib.nullcontext(outer) if outer else self.stage(stage, total) as progress:
            done = 0

            def tick(count: int) -> None:
                self._report(progress, progress.done if outer else done + count)

            batches = _batched(items, BATCH * group)
            if self.client is None:
                for batch in batches:
                    outcomes = []
                    for item in batch:
                        outcomes.append(task.attempt(function, item))
                        tick(len(outcomes))
                    done += len(batch)
                    yield (
                        task.attempt(reduction[1], reduction[0](outcomes))
                        if reduction
                        else outcomes
                    )
                return
            flying: collections.deque[Any] = collections.deque()
            for upcoming in itertools.chain(batches, [[]]):
                if upcoming:
                    parts = list(_batched(upcoming, group))
                    flying.append(self._submit(stage, function, parts, reduction))
                while flying and (not upcoming or self._can_spare(len(flying) - 1)):
                    sizes, futures, reduced = flying.popleft()
                    outcomes = self._await(sizes, futures, reduced, tick)
                    done += sum(sizes)
                    tick(0)
                    yield outcomes[0] if reduced else sum(outcomes, [])

    def _can_spare(self, others: int) -> bool:
        """Tell whether `others` batches keep all workers busy while one is awaited."""
        return others > 0 and others * BATCH >= 2 * self._threads()

    def _live_client(self) -> distributed.Client:
        if not self.client or self.client.status != "running":
            raise HmtError(LOST)
        return self.client

    def _threads(self) -> int:
        try:
            return sum(self._live_client().nthreads().values())
        except OSError as error:
            raise HmtError(LOST) from error

    def _submit(self, stage: str, function: Function, parts: list[list], reduction: Any) -> Any:
        assert self.client
        label = re.sub(r"[^a-z]+", "-", stage.lower()).strip("-")
        name = f"{label}-{uuid.uuid4().hex}"
        graph = {
            (name, i): (functools.partial(task.run, __version__, function, part),)
            for i, part in enumerate(parts)
        }
        with distributed.span(f"hmt: {stage}"), dask.annotate(retries=1):
            bag = self.client.persist(Bag(graph, name, len(parts)))
            futures = sorted(distributed.futures_of(bag), key=lambda future: future.key)
            reduced = None
            if reduction:
                combine, sink = reduction
                gather = functools.partial(_gather, combine)
                item = bag.reduction(gather, gather, split_every=8, name=f"{label}-reduce")
                reduced = self.client.compute(item.apply(functools.partial(task.attempt, sink)))
        return [len(part) for part in parts], futures, reduced

    def _await(self, sizes: list[int], futures: list, reduced: Any, tick: Function) -> list[Any]:
        assert self.client
        wanted, start = [reduced] if reduced else futures, time.monotonic()
        try:
            while not all(future.done() for future in wanted):
                time.sleep(min(0.003 + (time.monotonic() - start) / 50, 0.1))
                for future in futures:
                    if future.status in ("error", "cancelled"):
                        future.result()
                tick(sum(n for n, f in zip(sizes, futures, strict=True) if f.status == "finished"))
                self._watch_workers()
            return self.client.gather(wanted)
        except distributed.KilledWorker as error:
            raise HmtError(
                "one task killed several workers, most likely for lack of memory. Run again with "
                "a smaller --tile, or fewer --workers: finished work is kept."
            ) from error
        except (CancelledError, OSError) as error:  # tasks turn their own OSErrors into HmtErrors
            raise HmtError(LOST) from error

    def _watch_workers(self) -> None:
        self._live_client()
        if time.monotonic() - self._idle_since > 30:
            self._idle_since = time.monotonic()
            if not self._threads():
                note("The cluster has no workers at present; waiting for some to join.")


LOST = "the scheduler was lost. Start it, and run the same command again: finished work is kept."


def _apply(call: tuple[Callable[..., Any], tuple]) -> tuple[Any]:
    return (call[0](*call[1]),)


def _gather(combine: Callable[[list[Any]], Any], outcomes: Iterable[Any]) -> Any:
    return combine(list(outcomes))
