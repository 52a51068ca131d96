"""`export`: a result's layer as files that other programs open."""

import os
from collections.abc import Callable, Sequence

from .. import _files as files
from .._files import PathLike
from ..cluster.progress import Progress
from ..cluster.runner import Runner
from ..commands import public
from ..errors import InputError
from ..io.formats.registry import SUFFIXES
from ..results import writers
from ..results.result import Result, open_result
from ..results.stored import LAYERS, StoredResult, check_threshold
from .delivery import delivering, guard

FORMATS = ("tif", "png", "h5", "ucm2")
_SUFFIXES = {
    ".tif": "tif",
    ".tiff": "tif",
    ".png": "png",
    ".h5": "h5",
    ".hdf5": "h5",
    ".mat": "ucm2",
}
_OTHER_FILES = (
    ".zarr",
    ".n5",
    ".gz",
    ".gif",
    ".webp",
    ".csv",
    ".json",
    ".raw",
    ".mha",
    ".stl",
    ".obj",
)
"""Endings that promise a file which is neither read nor written. Any other name is a folder."""


def _targets(
    result: StoredResult, dest: str, format: str | None
) -> tuple[str, dict[str, Sequence[int]]]:
    """Give the format, and the images that go into each file."""
    ending = "" if files.is_folder(dest) else os.path.splitext(dest)[1].lower()
    implied = _SUFFIXES.get(ending)
    if format not in (None, *FORMATS) or (implied and format not in (None, implied)):
        raise InputError(
            f"`--format {format}` does not suit {dest}: give a folder, or a file ending to match."
        )
    if implied is None:
        if ending in (*SUFFIXES, *_OTHER_FILES) or (files.info(dest) and not files.is_folder(dest)):
            raise InputError(
                f"{dest} is no format that export writes: give x.tif, x.h5 or a folder."
            )
        format = format or "tif"
        suffix = "mat" if format == "ucm2" else format
        names = [name.replace("/", "_").replace("\\", "_") for name in result.names]
        return format, {f"{dest}/{name}.{suffix}": [i] for i, name in enumerate(names)}
    count, shapes = len(result.places), {place.shape for place in result.places}
    if count > 1 and (implied in ("png", "ucm2") or len(shapes) > 1):
        raise InputError(f"{dest} cannot hold these {count} images as one stack: give a folder.")
    return implied, {dest: range(count)}


@public("export")
def export(
    result: Result | PathLike,
    dest: PathLike,
    *,
    layer: str | None = None,
    threshold: float | None = None,
    format: str | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> list[str]:
    """Write a layer of a result as files that other programs open.

    Labels are unsigned integers, and maps are float32 in [0, 1].

    Parameters
    ----------
    {parameters}

    Returns
    -------
    list of str
        The files' paths.

    Examples
    --------
    >>> result = hmt.segment(hmt.synthetic_stack(5, 64)[0], model="em", workers=0)
    >>> len(hmt.export(result, "slices", format="png"))
    5
    """
    stored, url = open_result(result), files.absolute(dest)
    check_threshold(threshold)
    format, targets = _targets(stored, url, format)
    layer = layer or ("contours" if format == "ucm2" else "segmentation")
    if layer not in LAYERS or (threshold is not None and layer != "segmentation"):
        raise InputError(
            f"give `--layer` as one of {', '.join(LAYERS)}; `--threshold` cuts only the first."
        )
    if (format == "ucm2" and layer != "contours") or (format == "png" and layer in LAYERS[1:3]):
        raise InputError(f"{format} cannot hold the {layer} layer: use `--format tif` or h5.")
    for path in targets:
        guard(path, stored)
    with Runner(None, "export", progress).stage("Exporting", len(stored.places)) as meter:
        write = writers.writer(format, writers.Content(stored, layer, threshold, meter.advance))
        for path, indices in targets.items():
            with delivering(path, overwrite) as local:
                write(local, indices)
    return list(targets)
