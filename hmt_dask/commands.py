"""Each command with its keywords. The command line and the docstrings are made from this."""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from ._messages import with_keywords
from ._outages import as_os_errors
from .errors import InputError
from .keywords import KEYWORDS, MAPS, METHOD, TRUTH, Keyword
from .options import SEGMENT_OPTIONS


@dataclass(frozen=True)
class Command:
    summary: str
    arguments: tuple[str, ...]
    """What the command line takes without a flag."""
    flags: tuple[str, ...]
    required: tuple[str, ...] = ()
    """Flags that must be given; "truth" stands for either kind of truth."""
    may_omit: tuple[str, ...] = ()
    """Arguments that need not be given."""
    changes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Where a keyword's entry differs for this command."""

    def keyword(self, name: str) -> Keyword:
        return replace(KEYWORDS[name], **self.changes.get(name, {}))


def _names(group: tuple[Keyword, ...]) -> tuple[str, ...]:
    return tuple(keyword.name for keyword in group)


_BLOCKS = ("slices", "three_d", "tile", "axes", "time")
_CLUSTER = ("workers", "scheduler", "work")
_ONE_SOURCES_AXES = {
    "text": "The order of the file's axes, such as zyx, where the file leaves it open.",
    "kind": str,
    "value": "AXES",
    "python": "str",
}
_MOVED_IMAGES = {"text": "The images, if they have moved.", "value": "SRC"}
_AS_IN_MODEL = {name: {"default": None} for name in SEGMENT_OPTIONS}

COMMANDS = {
    "train": Command(
        "train a model on labelled images, or on the edits of a result",
        ("images",),
        (
            *("out", "from_model", "corrections", "backbone", "also", "scale", "contrast"),
            *(*_names(TRUTH), "box", *_BLOCKS, "voxel_size", *_names(MAPS)),
            *(*_CLUSTER, "keep_work", "overwrite", "preset", *_names(METHOD)),
        ),
        required=("out",),
        may_omit=("images",),
        changes={"out": {"text": "The model's file.", "value": "MODEL"}},
    ),
    "segment": Command(
        "segment images into OME-Zarr",
        ("images",),
        (
            *("out", "model", "threshold", "box", *_BLOCKS, "voxel_size", *_names(MAPS)),
            *("scale", "contrast", "backbone", "device"),
            *(*_CLUSTER, "keep_work", "overwrite", *SEGMENT_OPTIONS),
        ),
        required=("out",),
        changes={
            "out": {"text": "The result's folder.", "value": "RESULT.zarr"},
            "threshold": {"default": 0.5},
            "backbone": {"text": "The folder of the model's backbone, if it is not in the cache."},
            **_AS_IN_MODEL,
        },
    ),
    "view": Command(
        "look at a result in the browser, and correct it",
        ("result",),
        ("images", "port", "no_browser", "axes", "time"),
        changes={"images": _MOVED_IMAGES, "axes": _ONE_SOURCES_AXES},
    ),
    "measure": Command(
        "write a table of a result's objects, and one of their contacts",
        ("result",),
        ("out", "contacts", "threshold", "images", "axes", "time", *_CLUSTER, "overwrite"),
        required=("out",),
        changes={
            "out": {"text": "The table of objects: x.csv or x.parquet.", "value": "FILE"},
            "images": _MOVED_IMAGES,
            "axes": _ONE_SOURCES_AXES,
        },
    ),
    "evaluate": Command(
        "score a result against truth",
        ("result",),
        ("thresholds", "json", *_names(TRUTH), "mask", *_BLOCKS, *_CLUSTER),
        required=("truth",),
        changes={
            "result": {
                "text": "A result, any label images, or ucm2 files.",
                "python": "Result, Segmentation, path, URL or array",
            },
            "mask": {"text": "Only pixels that are not 0 here are scored."},
            "three_d": {"text": "Score the whole volume, and not slice by slice."},
        },
    ),
    "export": Command(
        "write a result as TIFF, HDF5, OME-Zarr labels, Neuroglancer's format or meshes",
        ("result", "dest"),
        (
            *("layer", "threshold", "format", "ids", "min_voxels", "renumber", "name", "images"),
            *(*_CLUSTER, "overwrite"),
        ),
        changes={"images": _MOVED_IMAGES},
    ),
    "convert": Command(
        "copy a source into OME-Zarr",
        ("source", "out"),
        ("labels", "axes", "time", "slices", "box", "voxel_size", *_CLUSTER, "overwrite"),
        changes={"out": {"value": "DEST.zarr"}, "axes": _ONE_SOURCES_AXES},
    ),
    "info": Command(
        "explain a model, a result, or how a source will be read",
        ("path",),
        ("axes", "time"),
        changes={"axes": _ONE_SOURCES_AXES},
    ),
    "report": Command(
        "write a result as one interactive HTML file",
        ("result",),
        ("out", "images", "axes", "time", *_names(TRUTH), *_CLUSTER, "overwrite"),
        required=("out",),
        changes={
            "out": {"text": "The page's file.", "value": "FILE.html"},
            "images": _MOVED_IMAGES,
        },
    ),
    "demo": Command(
        "train and segment on generated data, and report",
        ("folder",),
        ("workers", "scheduler", "overwrite"),
        may_omit=("folder",),
    ),
}

_ONLY_IN_PYTHON = ("image", "progress")
_NO_EFFECT = "It has no effect here, and is taken so that one set of keywords can serve all calls."

Function = TypeVar("Function", bound=Callable[..., Any])


def explanation(keyword: Keyword) -> str:
    """Give a keyword's text, with its default."""
    return keyword.text + ("" if keyword.default is None else f" Default: {keyword.default}.")


def _parameter(command: Command, name: str) -> str:
    keyword = command.keyword(name)
    used = name in (*command.arguments, *command.flags, *_ONLY_IN_PYTHON)
    choices = keyword.choices and "{" + ", ".join(map(repr, keyword.choices)) + "}"
    text = with_keywords(explanation(keyword)) if used else _NO_EFFECT
    body = textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")
    return f"{name} : {choices or keyword.python or keyword.kind.__name__}\n{body}"


def refuse_unknown(name: str, known: list[str]) -> None:
    nearest = difflib.get_close_matches(name, known) or known
    raise InputError(f"there is no option {name!r} here: use one of {', '.join(nearest)}.")


def public(command: str) -> Callable[[Function], Function]:
    """Fill "{parameters}" in a function's docstring, and have it refuse unknown keywords."""

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - names:
                if keywords.pop(name) is not None:
                    refuse_unknown(name, names)
            with as_os_errors():
                return function(*arguments, **keywords)

        entries = "\n".join(_parameter(COMMANDS[command], name) for name in names)
        checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{parameters}", entries)
        return cast(Function, checked)

    return decorate
