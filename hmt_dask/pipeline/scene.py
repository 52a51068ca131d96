"""The tasks that segment one block and write it to a result."""

import base64
import contextlib
import io
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import distributed
import numpy as np
from PIL import Image

from .._arrays import Array
from .._topics import THUMBNAILS
from ..learn.blocks import Block, Face, segment_block
from ..picture import overlay
from ..store import files
from ..store.arrays import Pyramid, is_done, is_whole, mark_done
from ..store.grid import Triple, triple, within
from ..store.work import Work
from ..tree.hierarchy import Contacts, Hierarchy
from .model import broadcast
from .windows import View

_last_thumbnail = [0.0]


@dataclass(frozen=True)
class Scene:
    """What one hierarchy spans: a slice or, in 3D, the volume."""

    pyramid: Pyramid
    layer: int
    """The first z index of its blocks."""
    key: str
    """Hash of the model, the settings, and all pixels that it is made from."""
    threshold: float
    linkage: str
    work: Work

    @property
    def divided(self) -> bool:
        return self.pyramid.grid.span != (1, 1, 1)

    def blocks(self) -> Iterator[Triple]:
        layers, rows, columns = map(range, self.pyramid.grid.span)
        return (
            triple((self.layer + z, y, x)) for z, y, x in itertools.product(layers, rows, columns)
        )

    def is_done(self, blocks: Iterable[Triple] = ()) -> bool:
        """Tell whether these blocks, or else all, are finished and whole."""
        marks = map(self.pyramid.mark, blocks or self.blocks())
        return all(is_done(mark, self.key, self.pyramid.url) for mark in marks)

    def record(self, block: Triple) -> str:
        return f"blocks/{files.digest(self.pyramid.url)[:8]}/{block[0]}/{block[1]}-{block[2]}"

    def load(
        self, block: Triple
    ) -> tuple[dict[str, int], Hierarchy, Contacts, dict[tuple[int, int], Face]]:
        """Read what `run_block` left of a block that has neighbours."""
        meta, arrays = self.work.load(self.record(block))
        faces = {
            (axis, side): Face(*(arrays[f"face{axis}{side}.{name}"] for name in Face._fields))
            for axis, side in meta["faces"]
        }
        sizes = {f"{self.pyramid.url}/{path}": size for path, size in meta["files"].items()}
        steps = Hierarchy(*(arrays[name] for name in Hierarchy._fields))
        return sizes, steps, Contacts(*(arrays[name] for name in Contacts._fields)), faces

    def finish(
        self, block: Triple, labels: Array, steps: Hierarchy, highest: int, sizes: dict[str, int]
    ) -> None:
        """Write a block's labels, then its mark, with its hierarchy and highest superpixel id."""
        sizes = sizes | self.pyramid.write(self.pyramid.grid.core(block), labels[None])
        arrays = steps._asdict() | {"highest": np.array([highest], np.uint64)}
        mark_done(self.pyramid.mark(block), self.key, sizes, self.pyramid.url, **arrays)


@dataclass(frozen=True)
class BlockTask:
    scene: Scene
    block: Triple
    view: View
    key: str
    """As the scene's, but of this block's window alone."""
    model: str


def _show(name: str, image: Array, pieces: Array, segments: Array) -> None:
    """Send the dashboard a small picture now and then."""
    if time.monotonic() - _last_thumbnail[0] < 3:
        return
    _last_thumbnail[0] = time.monotonic()
    with contextlib.suppress(ValueError):  # there is no worker
        worker, step, buffer = distributed.get_worker(), -(-max(pieces.shape) // 384), io.BytesIO()
        picture = overlay(image[:, ::step, ::step], segments[pieces[::step, ::step]])
        Image.fromarray(picture).save(buffer, "JPEG", quality=80)
        worker.log_event(
            THUMBNAILS, {"name": name, "jpeg": base64.b64encode(buffer.getvalue()).decode()}
        )


def _save(
    task: BlockTask, found: Block, ids: Array, steps: Hierarchy, sizes: dict[str, int]
) -> None:
    arrays = steps._asdict() | found.waiting._replace(pairs=ids[found.waiting.pairs])._asdict()
    for (axis, side), face in found.faces.items():
        named = face._replace(piece=ids[face.piece])._asdict()
        arrays |= {f"face{axis}{side}.{name}": array for name, array in named.items()}
    relative = {path[len(task.scene.pyramid.url) + 1 :]: size for path, size in sizes.items()}
    meta = {"key": task.key, "files": relative, "faces": list(found.faces)}
    task.scene.work.save(task.scene.record(task.block), (meta, arrays))


def run_block(task: BlockTask) -> None:
    """Segment a block. Without neighbours it is then finished; otherwise it awaits stitching."""
    scene, block, pyramid = task.scene, task.block, task.scene.pyramid
    earlier = scene.work.find(scene.record(block)) if scene.divided else None
    if earlier and earlier[0]["key"] == task.key and is_whole(earlier[0], pyramid.url):
        return
    window, core = task.view.window(), pyramid.grid.core(block)
    inner = within(core, task.view.box)
    found = segment_block(broadcast(task.model), window, inner)
    ids = np.append(np.uint64(0), pyramid.grid.ids(block, np.arange(found.pieces.max())))
    steps = Hierarchy(ids[found.hierarchy.ids], ids[found.hierarchy.into], found.hierarchy.height)
    files.remove(pyramid.mark(block))  # or an older run's mark could vouch for these files
    layers = {
        "superpixels": ids.astype(pyramid.dtype).take(found.pieces),
        "boundaries": found.boundaries,
    }
    sizes: dict[str, int] = {}
    for name, data in layers.items():
        sizes |= pyramid.layers[name].write(triple(span.start for span in core), data[None])
    segments = steps.regions(ids, scene.threshold).astype(pyramid.dtype)
    if scene.divided:
        _save(task, found, ids, steps, sizes)
    else:
        scene.finish(block, segments.take(found.pieces), steps, int(ids[-1]), sizes)
    name = task.view.slices[inner[0].start]["images"].name
    _show(name, window.image[(slice(None), *inner)][:, 0], found.pieces[0], segments)
