"""Intermediate data of one run: staged copies of inputs, and records named by their keys."""

import contextlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._arrays import Array
from ..errors import HmtError
from . import files
from .arrays import BlockArray, is_done, mark_done
from .formats.header import Header
from .plane import ALL, Plane

Record = tuple[Mapping[str, Any], Mapping[str, Array]]
STAGED_SIDE = 2048


@dataclass(frozen=True)
class Work:
    url: str

    @classmethod
    def of(cls, out: str, work: files.PathLike | None) -> "Work":
        """Take a folder of our own within `--work`, so that removing it harms nothing else."""
        base = f"{out}.work" if work is None else files.absolute(work)
        return cls(f"{base}/hmt-{files.digest(out)[:12]}")

    def below(self, name: str) -> "Work":
        return Work(f"{self.url}/{name}")

    def remove(self, out: str) -> None:
        files.remove(self.url)
        with contextlib.suppress(OSError):
            os.rmdir(f"{out}.work")

    def path(self, name: str) -> str:
        return f"{self.url}/{name}.zarr.zip"

    def save(self, name: str, record: Record) -> None:
        files.write_record(self.path(name), *record)

    def find(self, name: str) -> tuple[dict[str, Any], dict[str, Array]] | None:
        return files.read_record(self.path(name))

    def load(self, name: str) -> tuple[dict[str, Any], dict[str, Array]]:
        if (record := self.find(name)) is None:
            raise HmtError(f"{self.path(name)} has gone or is damaged. Run the same command again.")
        return record

    def once(self, name: str, make: Callable[[], Record]) -> Mapping[str, Any]:
        """Make a record unless a whole one exists, and give its JSON part."""
        record: Record | None = self.find(name)
        if record is None:
            self.save(name, record := make())
        return record[0]

    def staged_array(self, plane: Plane) -> BlockArray:
        shape = (plane.header.size("c"), 1, *plane.shape)
        tile = (*shape[:2], *(min(side, STAGED_SIDE) for side in plane.shape))
        return BlockArray(
            f"{self.url}/staged/{plane.stamp}-{plane.z}", "cyx", shape, tile, plane.dtype
        )

    def stage(self, plane: Plane) -> None:
        """Copy a slice into Zarr, band by band, unless it is Zarr or has been copied."""
        if self.is_staged(plane):
            return
        array, sizes = self.staged_array(plane), dict[str, int]()
        with plane.open() as reader:
            array.create()
            for top in range(0, plane.shape[0], STAGED_SIDE):
                sizes |= array.write(
                    (0, top, 0), reader(slice(top, top + STAGED_SIDE), ALL)[:, None]
                )
        self.mark_staged(plane, sizes)

    def is_staged(self, plane: Plane) -> bool:
        url = self.staged_array(plane).url
        return plane.header.format == "zarrs" or is_done(f"{url}/done", plane.stamp, url)

    def mark_staged(self, plane: Plane, sizes: Mapping[str, int]) -> None:
        url = self.staged_array(plane).url
        mark_done(f"{url}/done", plane.stamp, sizes, url)

    def readable(self, plane: Plane) -> Plane:
        """Give the slice as it is read after `stage`."""
        if plane.header.format == "zarrs":
            return plane
        array = self.staged_array(plane)
        header = Header(array.url, "zarrs", (array.shape[0], *plane.shape), array.dtype, "cyx")
        return Plane(header, 0, plane.name, plane.stamp)
