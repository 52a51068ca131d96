"""One hierarchy from many blocks, by a reduction up a tree of groups and a pass down it.

Going up, each group links what its children left waiting, as far as its own open faces allow.
Going down, each group inherits just the steps that start from its superpixels. So no task holds
more than the regions along some faces, and each block ends with a table that stands alone.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..learn.blocks import seam
from ..regions.graph import crack_weight
from ..store.grid import Triple, triple
from ..store.work import Record
from ..tree.hierarchy import Contacts, Hierarchy, link
from .runner import Runner
from .scene import Scene


@dataclass(frozen=True)
class Group:
    """The blocks whose indices, divided by `side`, give `index`. Level 0 is one block."""

    scene: Scene
    level: int
    index: Triple

    @property
    def side(self) -> Array:
        return _fan(self.scene) ** self.level

    @property
    def parent(self) -> "Group":
        return Group(self.scene, self.level + 1, triple(self.index // _fan(self.scene)))

    def children(self) -> Iterator["Group"]:
        fan = _fan(self.scene)
        for offset in itertools.product(*map(range, fan)):
            child = Group(self.scene, self.level - 1, triple(self.index * fan + offset))
            if np.all(child.side * child.index < self.scene.pyramid.grid.counts):
                yield child

    def holds(self, ids: Array) -> Array:
        grid = self.scene.pyramid.grid
        blocks = np.stack(np.unravel_index(grid.owners(ids), grid.counts), axis=-1)
        return (blocks // self.side == self.index).all(axis=-1)

    def record(self, direction: str) -> str:
        top = self.level == _height(self.scene)  # which inherits nothing
        place = "-".join(map(str, self.index))
        return f"stitching/{self.scene.key}/{'up' if top else direction}-{self.level}-{place}"


def _fan(scene: Scene) -> Array:
    return np.array((1, 4, 4) if scene.pyramid.grid.geometry == "2d" else (2, 2, 2))


def _height(scene: Scene) -> int:
    return next(
        h for h in itertools.count(1) if (_fan(scene) ** h >= scene.pyramid.grid.span).all()
    )


def _groups(scenes: Sequence[Scene], level: int, margin: int = 0) -> Iterator[Group]:
    for scene in scenes:
        if level + margin <= _height(scene):
            counts = -(-np.array(scene.pyramid.grid.span) // _fan(scene) ** level)
            for z, y, x in np.ndindex(*counts):
                yield Group(scene, level, (scene.layer + z, y, x))


def _edges_of_blocks(group: Group) -> Iterator[Contacts]:
    """Give the blocks' waiting edges and seams. Both sides of a seam add half of it."""
    scene = group.scene
    loaded = {child.index: scene.load(child.index) for child in group.children()}
    for block, (_, _, waiting, faces) in loaded.items():
        yield waiting
        for (axis, side), face in faces.items():
            other = triple(i + (2 * side - 1) * (a == axis) for a, i in enumerate(block))
            facing = (loaded.get(other) or scene.load(other))[3][axis, 1 - side]
            yield seam(face, facing, crack_weight(axis, scene.pyramid.grid.geometry) / 2)


def _table(kind: type, group: Group, direction: str) -> tuple:
    arrays = group.scene.work.load(group.record(direction))[1]
    return tuple(arrays[name] for name in kind._fields)  # type: ignore[attr-defined]


def _link(group: Group) -> Record:
    if group.level == 1:
        edges = Contacts.join(_edges_of_blocks(group))
    else:
        edges = Contacts.join(Contacts(*_table(Contacts, c, "up")) for c in group.children())
    leaving = ~group.holds(edges.pairs).all(axis=1)
    steps, waiting = link(edges, group.scene.linkage, edges.pairs[leaving].ravel())
    return {}, steps._asdict() | waiting._asdict()


def _with_inherited(group: Group, own: Hierarchy) -> Hierarchy:
    above = Hierarchy(*_table(Hierarchy, group.parent, "down"))
    return Hierarchy.join([own, above.reachable(above.ids[group.holds(above.ids)])])


def _go_up(group: Group) -> None:
    group.scene.work.once(group.record("up"), lambda: _link(group))


def _go_down(group: Group) -> None:
    steps = _with_inherited(group, Hierarchy(*_table(Hierarchy, group, "up")))
    group.scene.work.save(group.record("down"), ({}, steps._asdict()))


def _finish(group: Group) -> None:
    scene, block = group.scene, group.index
    if scene.is_done([block]):
        return
    sizes, own, _, _ = scene.load(block)
    steps = _with_inherited(group, own)
    superpixels = scene.pyramid.layers["superpixels"].read(scene.pyramid.grid.core(block))[0]
    scene.finish(
        block, steps.cut(superpixels, scene.threshold), steps, int(superpixels.max()), sizes
    )


def stitch(runner: Runner, scenes: Sequence[Scene]) -> None:
    """Finish scenes all of whose blocks have been segmented."""
    top = max(map(_height, scenes), default=0)
    passes = [("Joining blocks", _go_up, level, 0) for level in range(1, top + 1)]
    passes += [("Spreading the hierarchy", _go_down, level, 1) for level in range(top - 1, 0, -1)]
    passes += [("Writing labels", _finish, 0, 0)] * bool(scenes)
    for stage, task, level, margin in passes:
        total = sum(1 for _ in _groups(scenes, level, margin))
        runner.map(stage, task, _groups(scenes, level, margin), total)
