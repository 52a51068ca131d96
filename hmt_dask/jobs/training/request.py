"""What `train` was asked for, checked, and the model's file that it leads to."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ... import _files as files
from ..._arrays import Triple
from ..._messages import note
from ..._version import __version__
from ...cluster.work import Work
from ...commands import refuse_unknown
from ...errors import InputError
from ...io.formats.scale import Voxel
from ...io.grid import parse_tile
from ...io.inputs import MAP_ROLES, TRUTH_ROLES, Inputs, ReadOptions, parse_voxel, truth_role
from ...model.model import open_model
from ...model.segmenter import Segmenter
from ...model.stored import to_bytes
from ...options import Options, from_preset, given_options
from .. import keys, outputs
from ..own_net import OwnNet

_READ_OPTIONS = [option.name for option in fields(ReadOptions)]
_DATA_SET_KEYS = ["images", *TRUTH_ROLES, *MAP_ROLES, "channels", "slices", "box", *_READ_OPTIONS]


def _open(given: Mapping[str, Any]) -> Inputs:
    inputs = Inputs.open(given, [truth_role(given)])
    inputs.require_readable()
    return inputs


def _open_further(given: Mapping[str, Any], arguments: Mapping[str, Any]) -> Inputs:
    """Open one data set of `also`, with the call's options for reading unless it has its own."""
    for name in given.keys() - _DATA_SET_KEYS:
        if given[name] is not None:
            refuse_unknown(name, _DATA_SET_KEYS)
    if given.get("images") is None:
        raise InputError(
            "a further data set lacks its images: give each `--also` images and truth."
        )
    return _open({name: arguments[name] for name in _READ_OPTIONS} | dict(given))


@dataclass(frozen=True)
class Request:
    sets: list[Inputs]
    options: Options
    three_d: bool
    tile: Triple | None
    voxel: Voxel | None
    net: OwnNet | None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        options = from_preset(arguments["preset"], given_options(arguments))
        three_d, voxel = arguments["three_d"], parse_voxel(arguments["voxel_size"])
        tile, net = parse_tile(arguments["tile"], three_d), OwnNet.read(arguments["onnx"])
        sets = [_open(arguments), *(_open_further(given, arguments) for given in arguments["also"])]
        if sets[0].detector_role == "affinities" and not three_d:
            raise InputError("`--affinities` describe a volume: add `--3d`.")
        return cls(sets, options, three_d, tile, voxel, net)

    @property
    def trains_detector(self) -> bool:
        """False if the user brought maps or a net."""
        return self.net is None and not self.sets[0].detector_role

    @property
    def first_files(self) -> list[str]:
        return [url for inputs in self.sets for url in inputs.first_files]

    @property
    def _data(self) -> list[Any]:
        views = self.options.detector_views
        return keys.training_data(self.sets, self.three_d, self.tile, self.voxel, self.net, views)

    @property
    def keys(self) -> dict[str, str]:
        """What a model's notes hold, by which a later run knows it."""
        settings = keys.training_settings(self._data, self.options)
        return {"settings": settings, "inputs": keys.training_files(self.sets)}

    def folder(self, work: Work, options: Options) -> Work:
        """Give the part of the work folder that holds the detector and the graphs."""
        return work.below(f"train-{keys.training_graphs(self._data, self.keys['inputs'], options)}")


def _earlier(url: str, request: Request, overwrite: bool) -> Segmenter | None:
    """Give the model at `url` if this request made it. Refuse one that may not be replaced."""
    if not files.info(url):
        return None
    try:
        model = open_model(url)
    except InputError:
        if overwrite and url.endswith(".hmt") and not files.is_folder(url):
            return None
        raise InputError(
            f"{url} exists, and is not a model that can be read: choose another `--out`."
        ) from None
    if model.notes.get("settings") != request.keys["settings"] and not overwrite:
        raise InputError(f"{url} was trained with other settings. Add `--overwrite` to replace it.")
    # "auto" takes filters only for lack of PyTorch, which may have been installed since.
    makeshift = (request.options.detector, model.maker.options.detector) == ("auto", "filters")
    same = all(model.notes.get(name) == key for name, key in request.keys.items())
    return model if same and not (overwrite and makeshift) else None


@dataclass(frozen=True)
class ModelOutput:
    request: Request
    url: str | None
    work: Work
    finished: Segmenter | None
    """The model, if an earlier run made it from the same files."""

    def save(self, segmenter: Segmenter) -> Segmenter:
        header = self.request.sets[0].sources["images"].header
        voxel = self.request.voxel or header.scale.voxel_in_nm
        notes = segmenter.notes | self.request.keys | {"voxel": voxel, "software": __version__}
        segmenter = replace(segmenter, notes=notes, name=self.url or segmenter.name)
        if self.url:
            files.write(self.url, to_bytes(segmenter))
            note(f"Wrote {self.url}")
        return segmenter


@contextlib.contextmanager
def model_output(request: Request, arguments: Mapping[str, Any]) -> Iterator[ModelOutput]:
    """Lock the model's file. Without `out`, the work folder lies in a temporary one."""
    with contextlib.ExitStack() as stack:
        url = None if arguments["out"] is None else files.absolute(arguments["out"])
        place = url or stack.enter_context(tempfile.TemporaryDirectory()) + "/model.hmt"
        inputs = [url for inputs in request.sets for url in inputs.urls]
        work = stack.enter_context(
            outputs.holding(place, arguments["work"], arguments["keep_work"], inputs)
        )
        finished = _earlier(place, request, arguments["overwrite"])
        if finished:
            note(f"{url} is up to date.")
        yield ModelOutput(request, url, work, finished)
