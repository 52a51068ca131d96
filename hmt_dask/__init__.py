"""Hierarchical merge tree segmentation on Dask and Zarr.

The names in `__all__` are the public API. All submodules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import HmtError, InputError

if TYPE_CHECKING:
    from .metrics.scores import Scores
    from .pipeline.convert import convert
    from .pipeline.evaluate import evaluate
    from .pipeline.export import export
    from .pipeline.in_memory import Segmentation, segment_image
    from .pipeline.info import info
    from .pipeline.model import Model
    from .pipeline.segment import segment
    from .pipeline.train import train
    from .store.result import Result
    from .tree.merge_tree import MergeTree
    from .views.demo import demo
    from .views.report import report
    from .views.synthetic import synthetic_stack

_HOMES = {
    "MergeTree": "tree.merge_tree",
    "Model": "pipeline.model",
    "Result": "store.result",
    "Scores": "metrics.scores",
    "Segmentation": "pipeline.in_memory",
    "convert": "pipeline.convert",
    "demo": "views.demo",
    "evaluate": "pipeline.evaluate",
    "export": "pipeline.export",
    "info": "pipeline.info",
    "report": "views.report",
    "segment": "pipeline.segment",
    "segment_image": "pipeline.in_memory",
    "synthetic_stack": "views.synthetic",
    "train": "pipeline.train",
}

__all__ = [
    "HmtError", "InputError", "MergeTree", "Model", "Result", "Scores", "Segmentation",
    "__version__", "convert", "demo", "evaluate", "export", "info", "report", "segment",
    "segment_image", "synthetic_stack", "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hmt --help` loads nothing heavy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
