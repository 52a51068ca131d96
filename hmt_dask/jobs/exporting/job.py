"""What all formats of `export` share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ... import _files as files
from ..._arrays import Box, Triple
from ...cluster.runner import Runner
from ...cluster.work import Work
from ...errors import InputError
from ...io.grid import Grid
from ...results.content import Content
from ...results.stored import StoredResult


@dataclass(frozen=True)
class Request:
    result: StoredResult
    dest: str
    format: str
    arguments: Mapping[str, Any]
    """All those of `export`."""

    @property
    def key(self) -> str:
        """A hash of what decides the export's contents."""
        names = ("threshold", "ids", "min_voxels", "renumber")
        return files.digest(self.result.stamp(), [repr(self.arguments[name]) for name in names])

    def is_current(self, folder: str, mark: Mapping[str, Any] | None) -> bool:
        """Check that a folder may be written, by the `mark` that an earlier export left in it."""
        if not mark:
            if files.listing(folder) or (files.info(folder) and not files.is_folder(folder)):
                raise InputError(
                    f"{folder} exists, and this command did not write it. It is never "
                    "overwritten: choose another name."
                )
            return False
        if mark["finished"] and mark["key"] != self.key and not self.arguments["overwrite"]:
            raise InputError(
                f"{folder} exists, with other contents. Add `--overwrite` to replace it."
            )
        return mark["finished"] and not self.arguments["overwrite"]

    def mark(self, finished: bool) -> dict[str, Any]:
        return {"format": "hmt-export", "version": 1, "key": self.key, "finished": finished}


class Job(NamedTuple):
    request: Request
    content: Content
    runner: Runner
    work: Work


class Plan(NamedTuple):
    """An export that has been checked."""

    paths: list[str]
    write: Callable[[Job], None] | None
    """None if all is up to date."""
    on_workers: bool = True
    """Whether workers write to the destination, or only read the result."""


Format = Callable[[Request], Plan]


def boxes(shape: Triple, step: Triple) -> Iterator[Box]:
    grid = Grid.of(shape, step)
    return map(grid.core, grid.blocks())


def file_names(result: StoredResult) -> list[str]:
    return [name.replace("/", "_").replace("\\", "_") for name in result.names]
