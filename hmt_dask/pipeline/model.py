"""The public model, and fitting one to a run's input."""

import functools
import hashlib
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._display import Table
from ..errors import HmtError, InputError
from ..learn import trained as stored
from ..learn.network import Network
from ..learn.perceptron import Perceptrons
from ..learn.trained import Trained
from ..options import SEGMENT_OPTIONS, Options
from ..store import files
from .inputs import Inputs, Reading, refuse_unknown, with_polarity
from .progress import note

STARTERS = Path(__file__).parents[1] / "starters"


class Model(Table):
    """A boundary detector and merge classifiers: all that `segment` needs.

    Get one from `train` or `Model.load`.
    """

    def __init__(self, _trained: Trained, _name: str = "a model in memory") -> None:
        self._trained, self._name = _trained, _name

    @classmethod
    def load(cls, path: files.PathLike) -> "Model":
        """Open a model's file or, if there is none of that name, the starter "em" or "photo"."""
        url, name = files.absolute(path), os.fspath(path)
        data, starters = files.read(url), sorted(p.stem for p in STARTERS.glob("*.hmt"))
        if data is None and name in starters:
            url, data = f"the starter model {name}", (STARTERS / f"{name}.hmt").read_bytes()
        if data is None:
            raise InputError(
                f"there is no model file {url}. Give what hmt train wrote, or a starter model: "
                f"{', '.join(starters)}."
            )
        return cls(stored.from_bytes(data, url), url)

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write the model as one file."""
        url, data = files.absolute(path), stored.to_bytes(self._trained)
        if files.is_folder(url) or (not overwrite and files.read(url) not in (None, data)):
            raise InputError(f"{url} exists. Choose another path, or pass overwrite=True.")
        files.write(url, data)

    @property
    def options(self) -> dict[str, Any]:
        """The options that it was trained with."""
        return asdict(self._trained.recipe.options)

    def _rows(self) -> dict[str, str]:
        model, recipe, notes = self._trained, self._trained.recipe, self._trained.notes
        options, how = recipe.options, recipe.watershed
        detector = {Network: "a neural net (ONNX)", Perceptrons: "filters"}.get(
            type(recipe.detector)
        )
        if model.given_map:
            polarity = "dark" if model.given_map["dark"] else "bright"
            detector = f"none: needs --boundaries, {polarity} on boundaries"
        kind = {1: "grey", 3: "colour"}.get(
            recipe.image_channels, f"{recipe.image_channels} channels"
        )
        rows = {
            "Model": f"{self._name} (format {stored.VERSION})",
            "For": f"{kind}, {'2D' if recipe.geometry == '2d' else f'3D, {recipe.geometry}'}",
            "Detector": str(detector),
            "Superpixels": f"seeds by {how.seeds}, level {how.level:g}, smoothing {how.sigma:g}",
            "Classifiers": f"{sum(map(len, model.lineages))}, {options.forest}, of "
            f"{options.trees} decision trees on {recipe.features.width} features",
            "Trained on": f"{notes.get('images')} labelled images, seed {options.seed}",
        }
        if recipe.channel_names:
            rows["Channels"] = ", ".join(recipe.channel_names)
        if notes.get("voxel"):
            rows["Voxel size"] = " x ".join(map(str, notes["voxel"])) + " nm"
        usual = asdict(Options())
        changed = [
            f"{name}={value}" for name, value in self.options.items() if value != usual[name]
        ]
        rows["Options"] = ", ".join(changed) or "the defaults"
        return rows | {str(name): str(text) for name, text in notes.get("card", {}).items()}

    def __repr__(self) -> str:
        return f"<Model: {self._name}>"


def read_net(path: files.PathLike | None, boundaries: Any, views: int) -> Network | None:
    if path is None:
        return None
    if boundaries is not None:
        raise InputError("--onnx and --boundaries both replace the detector: give only one.")
    if (data := files.read(url := files.absolute(path))) is None:
        raise InputError(f"there is no ONNX file {url}: check --onnx.")
    return Network(data, views)


def check_net(net: Network, path: files.PathLike, channels: int) -> None:
    try:
        net(np.zeros((channels, 64, 96), np.float32))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error


def choose(model: Model | files.PathLike | None, changes: Mapping[str, Any]) -> Model:
    """Open a model, or make the untrained one, with the options that segmenting may change."""
    refuse_unknown(changes, SEGMENT_OPTIONS)
    if model is None:
        note("No model: merging by the median boundary, untrained. A model does far better.")
        model = Model(Trained(), "none (the untrained median-boundary tree)")
    elif not isinstance(model, Model):
        model = Model.load(model)
    trained, recipe = model._trained, model._trained.recipe
    recipe = replace(recipe, options=replace(recipe.options, **changes))
    if "water_level" in changes:
        if recipe.watershed.seeds != "minima":
            raise InputError(f"{model._name} puts no seeds in minima: drop --water-level.")
        recipe = replace(recipe, watershed=replace(recipe.watershed, level=changes["water_level"]))
    if isinstance(recipe.detector, Network):
        recipe = replace(
            recipe, detector=Network(recipe.detector.onnx, recipe.options.detector_views)
        )
    lineages = tuple(lineage[: recipe.options.iterations + 1] for lineage in trained.lineages)
    return Model(replace(trained, recipe=recipe, lineages=lineages), model._name)


def check_sources(model: Model, inputs: Inputs) -> None:
    """Refuse input that lacks what the model was trained with."""
    if model._trained.given_map and "boundaries" not in inputs.sources:
        raise InputError(f"{model._name} was trained on given boundary maps: add --boundaries SRC.")
    wanted, given = model._trained.recipe.channel_names, inputs.channel_names
    for name in set(wanted) - set(given):
        raise InputError(f"{model._name} was trained with a further map: add --channel {name}=SRC.")
    for name in set(given) - set(wanted):
        raise InputError(f"{model._name} was not trained with --channel {name}: leave it out.")


def adapt(model: Model, inputs: Inputs, reading: Reading, mean: float) -> tuple[Trained, Reading]:
    """Settle channels and polarity between a model and what probing the input found."""
    trained, images = model._trained, inputs.sources["images"]
    if not trained.lineages:
        trained = replace(trained, recipe=replace(trained.recipe, image_channels=reading.channels))
    wanted = trained.recipe.image_channels
    if reading.channels != wanted and (reading.channels, wanted) != (1, 3):
        kinds = [
            {1: "grey", 3: "colour"}.get(n, f"{n}-channel") for n in (reading.channels, wanted)
        ]
        raise InputError(
            f"{images} holds {kinds[0]} images, but {model._name} was trained on {kinds[1]} ones. "
            "Convert the images, or train a model on them."
        )
    reading = replace(reading, channels=wanted)
    if "boundaries" not in inputs.sources:
        return trained, reading
    source, learned = inputs.sources["boundaries"], trained.given_map
    if inputs.hints.boundary_polarity:
        return trained, with_polarity(reading, inputs.hints.boundary_polarity == "dark")
    if learned and abs(1 - mean - learned["mean"]) < abs(mean - learned["mean"]) - 0.05:
        other = "bright" if learned["dark"] else "dark"
        note(
            f"Warning: {source} looks reversed: its mean is {mean:.2f}, that of the training maps "
            f"{learned['mean']:.2f}. If it is {other} on boundaries, "
            f"add --boundary-polarity {other}."
        )
    if not learned and mean > 0.5:
        note(f"Taking {source} as dark on boundaries; --boundary-polarity bright says otherwise.")
    return trained, with_polarity(reading, learned["dark"] if learned else mean > 0.5)


def fingerprint(trained: Trained) -> str:
    """Hash what decides a segmentation."""
    return hashlib.sha256(stored.to_bytes(replace(trained, notes={}))).hexdigest()[:32]


@functools.lru_cache(maxsize=1)
def broadcast(url: str) -> Trained:
    """Load a run's model on a worker. It comes from the store, so that any new worker has it."""
    if (data := files.read(url)) is None:
        raise HmtError(f"{url} has gone. Run the same command again.")
    return stored.from_bytes(data, url)
