"""`export`: a result's layer as files that other programs open."""

import contextlib
import filecmp
import os
import re
import tempfile
from collections.abc import Iterator, Sequence

from fsspec.utils import glob_translate

from ..errors import InputError
from ..store import files, manifest, writers
from ..store.formats import SUFFIXES
from ..store.result import LAYERS, Result, check_threshold
from .progress import Progress
from .task import explain

FORMATS = ("tif", "png", "h5", "ucm2")
_SUFFIXES = {
    ".tif": "tif",
    ".tiff": "tif",
    ".png": "png",
    ".h5": "h5",
    ".hdf5": "h5",
    ".mat": "ucm2",
}


class _UnchangedError(Exception):
    """Leaves a file as it is, with its times, by which later runs judge it."""


def guard(dest: str, result: Result) -> None:
    """Refuse to write over, or into, a result or what it was made from."""
    settings = result._meta["settings"]
    for url in filter(None, (result.path, settings["images"], *settings["maps"].values())):
        url = url.partition(":/")[0] if not files.is_remote(url) else url
        matched = re.match(glob_translate(url), dest) or (
            manifest.inside(dest, url) and not dest.endswith(".html")
        )
        if matched or manifest.inside(dest, result.path) or manifest.inside(url, dest):
            raise InputError(f"{dest} would overwrite, or mix with, {url}: choose another place.")


@contextlib.contextmanager
def delivering(dest: str, overwrite: bool) -> Iterator[str]:
    """Yield a local path to write. It replaces `dest` if it differs, and that is allowed."""
    if files.is_folder(dest):
        raise InputError(f"{dest} is a folder: choose another name.")

    def differs(new: str, old: str) -> bool:
        if filecmp.cmp(new, old, shallow=False):
            return False
        if not overwrite:
            raise InputError(f"{dest} exists, with other contents. Add --overwrite to replace it.")
        return True

    try:
        if files.is_remote(dest):
            with tempfile.TemporaryDirectory() as folder:
                yield (local := f"{folder}/new")
                if files.info(dest) and not overwrite:
                    files.system(dest).get_file(dest, f"{folder}/old")
                    if not differs(local, f"{folder}/old"):
                        return
                files.system(dest).put_file(local, dest)
            return
        with files.replacing(dest) as local:
            yield local
            if os.path.exists(dest) and not differs(local, dest):
                raise _UnchangedError
    except _UnchangedError:
        pass
    except OSError as error:
        raise explain(error) from error


def _targets(result: Result, dest: str, format: str | None) -> tuple[str, dict[str, Sequence[int]]]:
    """Give the format, and the images that go into each file."""
    ending = "" if files.is_folder(dest) else os.path.splitext(dest)[1].lower()
    implied = _SUFFIXES.get(ending)
    if format not in (None, *FORMATS) or (implied and format not in (None, implied)):
        raise InputError(
            f"--format {format} does not suit {dest}: give a folder, or a file ending to match."
        )
    if implied is None:
        if ending in (*SUFFIXES, ".zarr") or (files.info(dest) and not files.is_folder(dest)):
            raise InputError(
                f"{dest} is no format that export writes: give x.tif, x.h5 or a folder."
            )
        format = format or "tif"
        suffix = "mat" if format == "ucm2" else format
        names = [name.replace("/", "_").replace("\\", "_") for name in result.names]
        return format, {f"{dest}/{name}.{suffix}": [i] for i, name in enumerate(names)}
    if len(result) > 1 and (
        implied in ("png", "ucm2") or len({p.grid.shape[1:] for p, _ in result._places}) > 1
    ):
        raise InputError(
            f"{dest} cannot hold these {len(result)} images as one stack: give a folder."
        )
    return implied, {dest: range(len(result))}


def export(
    result: Result | files.PathLike,
    dest: files.PathLike,
    *,
    layer: str | None = None,
    threshold: float | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write a layer (by default the segmentation), and return the files' paths.

    `x.tif` and `x.h5` take one stack; a folder takes a file per image, in `format`: "tif", "png",
    "h5" or "ucm2". Labels are unsigned integers, and maps float32 in [0, 1].
    """
    result = result if isinstance(result, Result) else Result(result)
    url = files.absolute(dest)
    check_threshold(threshold)
    format, targets = _targets(result, url, format)
    layer = layer or ("contours" if format == "ucm2" else "segmentation")
    if layer not in LAYERS or (threshold is not None and layer != "segmentation"):
        raise InputError(
            f"give --layer as one of {', '.join(LAYERS)}; --threshold cuts only the first."
        )
    if (format == "ucm2" and layer != "contours") or (format == "png" and layer in LAYERS[1:3]):
        raise InputError(f"{format} cannot hold the {layer} layer: use --format tif or h5.")
    for path in targets:
        guard(path, result)
    content = writers.Content(result, layer, threshold, Progress("Exporting", len(result)).advance)
    write = writers.writer(format, content)
    for path, indices in targets.items():
        with delivering(path, overwrite) as local:
            write(local, indices)
    return list(targets)
