"""The user's own net, as `--onnx` gives it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _files as files
from ..detectors.network import Network
from ..detectors.protocol import Detector
from ..errors import InputError, as_written


def read_net(arguments: Mapping[str, Any]) -> Detector | None:
    if arguments["onnx"] is None:
        return None
    if arguments["boundaries"] is not None:
        raise InputError("`--onnx` and `--boundaries` both replace the detector: give only one.")
    if (data := files.read(url := files.absolute(arguments["onnx"]))) is None:
        raise InputError(f"there is no ONNX file {url}: check `--onnx`.")
    return Network(data)


def check_net(net: Detector, path: files.PathLike, channels: int) -> None:
    """Try the net on a small image, so that a fault shows before the long work."""
    try:
        net.predict(np.zeros((channels, 1, 64, 96), np.float32), {})
    except InputError as error:
        raise InputError(f"{path}: {as_written(error)}") from error
