"""Contour accumulation as a bag of trees, for when there are too few blocks to fill the workers.

Otherwise each block's task grows all its trees itself. The labels are the same either way.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from ...cluster.runner import Runner
from ...cluster.tasks import spare
from ...common.arrays import Array
from ...model.contours import mean_strength, obvious_merges, tree_votes
from .block import BlockTask, graph_among

Votes = dict[int, Array]
"""By the index of the block's task."""


def _store_graph(task: BlockTask) -> None:
    if not task.record("superpixels").is_done():
        replace(task, keeps_stages=True).divide(task.pixels())


def _divide(job: tuple[int, BlockTask]) -> int | None:
    """Give the task's index if it has a graph that awaits merging. Its own run names a failure."""
    index, task = job
    is_merged = task.awaits_joining() or task.record("merge").is_done()
    return None if is_merged or spare(_store_graph, task) else index


def _grow(job: tuple[int, BlockTask, int]) -> Votes:
    index, task, tree = job
    segmenter, graph = task.model.load(), graph_among(task.record("superpixels").load()[1])
    given = segmenter.maker, graph, segmenter.classifiers
    return {index: tree_votes(*given, tree, obvious_merges(*given))[1]}


def _add(parts: list[Votes]) -> Votes:
    total: Votes = {}
    for part in parts:
        for index, votes in part.items():
            total[index] = total.get(index, 0) + votes
    return total


def _store_votes(tasks: Sequence[BlockTask], total: Votes) -> None:
    for index, votes in total.items():
        strength = mean_strength(votes, tasks[index].model.load().classifiers)
        tasks[index].record("merge").save(({}, {"strength": strength}))


def in_a_bag(runner: Runner, tasks: Sequence[BlockTask], trees: int) -> None:
    """Grow each tree of each block in a task of its own. The block's task finds the outcome."""
    ready = runner.map("Building region graphs", _divide, list(enumerate(tasks)))
    if jobs := [(index, tasks[index], tree) for index in ready for tree in range(trees)]:
        store = functools.partial(_store_votes, tasks)
        runner.reduce("Accumulating contours", _grow, jobs, _add, store)
