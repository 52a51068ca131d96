"""What the commands that write share: a lock, a work folder, and a way to end."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..errors import HmtError, InputError
from ..store import files, manifest, output
from ..store.lock import locked
from ..store.work import Work
from .progress import note
from .task import Failure, explain


@contextlib.contextmanager
def holding(
    out: str, work: files.PathLike | None, keep: bool, inputs: Iterable[str]
) -> Iterator[Work]:
    """Lock an output and yield its work folder, which is removed on success."""
    folder = Work.of(out, work)
    manifest.guard_inputs(out, inputs)
    if manifest.inside(folder.url, out):
        raise InputError(f"--work lies within the output {out}: choose a folder outside it.")
    try:
        with locked(out):
            fresh, new = not files.listing(folder.url), not files.info(out)
            try:
                yield folder
            except InputError:
                if fresh:
                    folder.remove(out)
                if new and files.is_folder(out) and not files.listing(out):
                    files.remove(out)  # the check of the workers' access made it
                raise
            if keep:
                note(f"Intermediate data kept in {folder.url}")
            else:
                folder.remove(out)
    except OSError as error:
        raise explain(error) from error


def is_current(out: str, old: Mapping[str, Any], stamp: str, overwrite: bool) -> bool:
    """Tell whether an earlier run finished on the same files. `overwrite` checks each block."""
    current = bool(old.get("finished")) and old["inputs"] == stamp and not overwrite
    if current:
        note(f"{out} is up to date.")
    return current


def conclude(out: str, meta: Mapping[str, Any], failures: Iterable[Failure]) -> None:
    """Mark a Zarr output finished, or name the slices that keep it from being so."""
    failed = list(dict.fromkeys(failure.message for failure in failures))
    output.write_manifest(out, {**meta, "finished": not failed, "failed": failed[:100]})
    if failed:
        more = [f"... and {len(failed) - 20} more."] * (len(failed) > 20)
        ending = f"{out} is unfinished. Run the same command again to do only what is missing."
        raise HmtError("\n".join([*failed[:20], *more, ending]))
