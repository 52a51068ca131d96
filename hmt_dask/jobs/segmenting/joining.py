"""One hierarchy from many blocks, by a reduction up a tree of groups and a pass down it.

Going up, each group links what its children left waiting, as far as its own open faces allow.
Going down, each group inherits just the steps that start from its superpixels. So no task holds
more than the regions along some faces, and each block ends with a table that stands alone.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._archive import Contents
from ..._arrays import Array, Triple, triple
from ...cluster.runner import Runner
from ...io.records import Record
from ...model.blocks import seam
from ...tree.hierarchy import Contacts, Hierarchy, link
from .block import LinkedBlocks, Unjoined

_MOST_PER_TASK, _LEAST_TASKS = 8, 2048
"""Where there are very many blocks or lowest groups, a task takes several."""


@dataclass(frozen=True)
class Group:
    """The blocks whose indices, divided by `side`, give `index`. Level 0 is one block."""

    linked: LinkedBlocks
    level: int
    index: Triple

    @property
    def side(self) -> Array:
        return _fan(self.linked) ** self.level

    @property
    def parent(self) -> "Group":
        return Group(self.linked, self.level + 1, triple(self.index // _fan(self.linked)))

    def children(self) -> Iterator["Group"]:
        fan = _fan(self.linked)
        for offset in itertools.product(*map(range, fan)):
            child = Group(self.linked, self.level - 1, triple(self.index * fan + offset))
            if np.all(child.side * child.index < self.linked.grid.counts):
                yield child

    def holds(self, ids: Array) -> Array:
        grid = self.linked.grid
        blocks = np.stack(np.unravel_index(grid.owners(ids), grid.counts), axis=-1)
        return (blocks // self.side == self.index).all(axis=-1)

    def record(self, direction: str) -> Record:
        """Give the group's steps on the way "up", or with the inherited ones on the way "down"."""
        top = self.level == _height(self.linked)  # which inherits nothing
        place = "-".join(map(str, self.index))
        name = f"joining/{self.linked.key}/{'up' if top else direction}-{self.level}-{place}"
        return self.linked.work.record(name)


def _fan(linked: LinkedBlocks) -> Array:
    """Give how many groups along each axis make one group of the next level."""
    return np.array((2, 2, 2) if linked.grid.geometry.is_volume else (1, 4, 4))


def _height(linked: LinkedBlocks) -> int:
    return next(h for h in itertools.count(1) if (_fan(linked) ** h >= linked.grid.span).all())


def _groups(images: Sequence[LinkedBlocks], level: int, margin: int = 0) -> Iterator[Group]:
    for linked in images:
        if level + margin <= _height(linked):
            counts = -(-np.array(linked.grid.span) // _fan(linked) ** level)
            for z, y, x in np.ndindex(*counts):
                yield Group(linked, level, (linked.layer + z, y, x))


def _edges_of_blocks(group: Group) -> Iterator[Contacts]:
    """Give the blocks' waiting edges and seams. Both sides of a seam add half of it."""
    linked = group.linked
    loaded = {
        child.index: Unjoined.load(linked.unjoined(child.index)) for child in group.children()
    }
    for block, (_, waiting, faces, _) in loaded.items():
        yield waiting
        for (axis, side), face in faces.items():
            other = triple(i + (2 * side - 1) * (a == axis) for a, i in enumerate(block))
            facing = (loaded.get(other) or Unjoined.load(linked.unjoined(other))).faces[
                axis, 1 - side
            ]
            yield seam(face, facing, linked.grid.geometry.crack_weight(axis) / 2)


def _table(kind: type, group: Group, direction: str) -> tuple:
    arrays = group.record(direction).load()[1]
    return tuple(arrays[name] for name in kind._fields)  # type: ignore[attr-defined]


def _link(group: Group) -> Contents:
    if group.level == 1:
        edges = Contacts.join(_edges_of_blocks(group))
    else:
        edges = Contacts.join(Contacts(*_table(Contacts, c, "up")) for c in group.children())
    leaving = ~group.holds(edges.pairs).all(axis=1)
    steps, waiting = link(edges, group.linked.linkage, edges.pairs[leaving].ravel())
    return {}, steps._asdict() | waiting._asdict()


def _with_inherited(group: Group, own: Hierarchy) -> Hierarchy:
    above = Hierarchy(*_table(Hierarchy, group.parent, "down"))
    return Hierarchy.join([own, above.reachable(above.ids[group.holds(above.ids)])])


def _go_up(group: Group) -> None:
    group.record("up").once(lambda: _link(group))


def _go_down(group: Group) -> None:
    steps = _with_inherited(group, Hierarchy(*_table(Hierarchy, group, "up")))
    group.record("down").save(({}, steps._asdict()))


def _finish(group: Group) -> None:
    linked, block = group.linked, group.index
    if linked.is_done(block):
        return
    own, _, _, written = Unjoined.load(linked.unjoined(block))
    steps = _with_inherited(group, own)
    superpixels = linked.pyramid.layers["superpixels"].read(linked.grid.core(block))[0]
    linked.finish(
        block, steps.cut(superpixels, linked.threshold), steps, int(superpixels.max()), written
    )


def join_blocks(runner: Runner, images: Sequence[LinkedBlocks]) -> None:
    """Finish slices or volumes all of whose blocks have been segmented."""
    top = max(map(_height, images), default=0)
    passes = [("Joining blocks", _go_up, level, 0) for level in range(1, top + 1)]
    passes += [("Spreading the hierarchy", _go_down, level, 1) for level in range(top - 1, 0, -1)]
    if images:
        passes.append(("Writing labels", _finish, 0, 0))
    for stage, task, level, margin in passes:
        total = sum(1 for _ in _groups(images, level, margin))
        group = min(_MOST_PER_TASK, 1 + total // _LEAST_TASKS) if level < 2 else 1
        runner.map(stage, task, _groups(images, level, margin), total, group=group)
