"""Reading the pixels that one task needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..learn.window import Window
from ..regions.intensity import measure_levels, normalise, sample_step
from ..regions.labels import crack_regions, dense
from ..store import decode
from ..store.grid import Box
from ..store.plane import ALL, Plane
from ..store.work import Work
from .inputs import CHANNEL, Reading
from .staging import Slice, stored_levels

Read = Callable[[Plane], Array]


def assemble(
    slices: Sequence[Slice], reading: Reading, read: Read, work: Work | None = None
) -> Window:
    """Decode a window. Levels come from `work`, or without it from the pixels that are read."""
    images, levels, inside, own = [], [], [], []
    maps: dict[str, list[Array]] = {role: [] for role in reading.maps}
    for planes in slices:
        image = decode.image(planes["images"], read(planes["images"]), reading.channels)
        mask = decode.mask(planes["mask"], read(planes["mask"])) if "mask" in planes else None
        if work:
            levels.append(stored_levels(work, planes))
        else:
            step = sample_step(image.shape)
            kept = None if mask is None else mask[::step, ::step]
            levels.append(measure_levels(image[:, ::step, ::step], kept))
        images.append(normalise(image, levels[-1]))
        inside.append(np.ones(image.shape[1:], bool) if mask is None else mask)
        if "superpixels" in planes:
            own.append(decode.ids(planes["superpixels"], read(planes["superpixels"]))[0])
        for role, scale in reading.maps.items():
            data = read(planes[role])
            maps[role].append(scale(planes[role], data))
            if (
                planes[role].header.inner == "ucm2"
                and role == "boundaries"
                and "superpixels" not in planes
            ):
                own.append(crack_regions(data).astype(np.int64) + len(own) * data.size)
    stacked = {role: np.stack(layers) for role, layers in maps.items()}
    return Window(
        np.stack(images, axis=1),
        tuple(levels),
        np.stack(inside),
        stacked.pop("boundaries", None),
        dense(np.stack(own))[1] if own else None,
        {role.removeprefix(CHANNEL): layers for role, layers in stacked.items()},
    )


@dataclass(frozen=True)
class View:
    """A box in some slices: all that a task must be sent to read it."""

    slices: tuple[Slice, ...]
    box: Box
    reading: Reading
    work: Work
    divided: bool
    """Whether the slices are in several blocks, and so have stored levels."""

    def read(self, plane: Plane) -> Array:
        spans = self.box[1:] if self.divided else (ALL, ALL)
        return self.work.readable(plane).read(*spans)

    def window(self) -> Window:
        return assemble(self.slices, self.reading, self.read, self.work if self.divided else None)

    def truths(self) -> Array:
        """Give (K, Z, Y, X) uint64."""
        planes = [s["truth" if "truth" in s else "membranes"] for s in self.slices]
        return np.stack([self.reading.truth(plane, self.read(plane)) for plane in planes], axis=1)


@dataclass(frozen=True)
class Example:
    """A labelled view. Its number names its records, and seeds its random choices."""

    number: int
    view: View
