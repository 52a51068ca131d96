"""Everything that training learns, and its stored form."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .. import _archive
from .._arrays import Array, plain
from ..errors import InputError
from ..options import Options
from ..regions.superpixels import Watershed
from ..tree.classifier import DTYPES, Classifier
from . import dictionaries
from .network import Network
from .perceptron import STAGES, Perceptrons, input_count
from .recipe import GEOMETRIES, Recipe

FORMAT, VERSION = "hmt-model", 1


@dataclass(frozen=True, eq=False)
class Trained:
    recipe: Recipe = field(default_factory=Recipe)
    lineages: tuple[tuple[Classifier, ...], ...] = ()
    given_map: dict[str, Any] | None = None
    """If trained on the user's boundary maps: whether they were "dark", and their "mean"."""
    notes: dict[str, Any] = field(default_factory=dict)
    """How it was trained; nothing here changes a segmentation."""


def classifier_record(classifier: Classifier) -> tuple[dict[str, Any], dict[str, Array]]:
    meta = {"median_size": classifier.median_size, "boosted": classifier.boosted}
    return meta, {name: getattr(classifier, name) for name in DTYPES}


def _below(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def to_bytes(trained: Trained) -> bytes:
    recipe, detector = trained.recipe, trained.recipe.detector
    arrays = {f"dictionary.{i}": words for i, words in enumerate(recipe.dictionaries)}
    if isinstance(detector, Network):
        arrays["onnx"] = np.frombuffer(detector.onnx, np.uint8)
    for s, stage in enumerate(detector.stages if isinstance(detector, Perceptrons) else ()):
        arrays |= {f"perceptron.{s}.{i}": layer for i, layer in enumerate(stage)}
    forests: list[list[Any]] = [[] for _ in trained.lineages]
    for level, lineage in enumerate(trained.lineages):
        for t, classifier in enumerate(lineage):
            about, parts = classifier_record(classifier)
            forests[level].append(about)
            arrays |= {f"classifier.{level}.{t}.{name}": part for name, part in parts.items()}
    meta = {
        "format": FORMAT,
        "version": VERSION,
        "options": asdict(recipe.options),
        "image_channels": recipe.image_channels,
        "channel_names": recipe.channel_names,
        "geometry": recipe.geometry,
        "watershed": asdict(recipe.watershed),
        "classifiers": forests,
        "given_map": trained.given_map,
        "notes": trained.notes,
    }
    return _archive.pack(meta, arrays)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _series(prefix: str, arrays: dict[str, Array]) -> tuple[Array, ...]:
    found = _below(prefix, arrays)
    series = tuple(plain(found[str(i)], np.float32) for i in range(len(found)))
    _require(all(a.ndim == 2 and np.isfinite(a).all() for a in series), f"{prefix}* is malformed")
    return series


def _detector(arrays: dict[str, Array], options: Options, channels: int) -> Any:
    if "onnx" in arrays:
        return Network(arrays["onnx"].tobytes(), options.detector_views)
    if not _below("perceptron.", arrays):
        return None
    stages = tuple(_series(f"perceptron.{s}.", arrays) for s in range(STAGES))
    for s, stage in enumerate(stages):
        widths = [input_count(channels, s), *map(len, stage)]
        chained = [layer.shape[1] - 1 for layer in stage] + [1] == widths
        _require(chained, "the detector's layers do not fit each other")
    return Perceptrons(stages)


def _parse(meta: dict[str, Any], arrays: dict[str, Array]) -> Trained:
    options, channels = Options(**meta["options"]), int(meta["image_channels"])
    how = Watershed(**meta["watershed"])
    _require(1 <= channels <= 256 and meta["geometry"] in GEOMETRIES, "its geometry is unknown")
    sound = how.seeds in ("minima", "distance") and 0 <= how.level <= 1 and 0 <= how.sigma <= 64
    _require(sound, "its watershed is unknown")
    words = _series("dictionary.", arrays)
    names = tuple(map(str, meta["channel_names"]))
    detector = _detector(arrays, options, channels)
    recipe = Recipe(options, channels, names, meta["geometry"], detector, how, words)
    lineages = tuple(
        tuple(
            Classifier.of(_below(f"classifier.{level}.{t}.", arrays), **about)
            for t, about in enumerate(lineage)
        )
        for level, lineage in enumerate(meta["classifiers"])
    )
    wanted = dictionaries.shapes(channels == 3) if options.features == "paper" else []
    fitting = [w.shape for w in words] == wanted or not (words or lineages)
    _require(fitting, "its dictionaries do not fit its features")
    _require(all(lineages), "a detail level has no classifier")
    for classifier in sum(lineages, ()):
        classifier.check(recipe.features.width)
    given = meta["given_map"]
    given = given and {"dark": bool(given["dark"]), "mean": float(given["mean"])}
    return Trained(recipe, lineages, given, dict(meta["notes"]))


def from_bytes(data: bytes, name: str) -> Trained:
    """Read a model, checking all that kernels would trust."""
    try:
        meta = _archive.unpack(data, arrays=False)[0]
        _require(meta.get("format") == FORMAT, "it holds something else")
        if meta["version"] <= VERSION:
            return _parse(*_archive.unpack(data))
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{name} is not a model, or is damaged ({error}). Give a file that hmt train wrote."
        ) from error
    raise InputError(
        f"{name} has model format {meta['version']}, newer than this release's {VERSION}: "
        "pip install --upgrade hmt-dask"
    )
