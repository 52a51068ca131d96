"""The user's own net, as `--onnx` gives it."""

from typing import NamedTuple

import numpy as np

from .. import _files as files
from ..detectors.protocol import Detector
from ..detectors.slab_network import own_network
from ..errors import InputError, as_written
from ..options import Options


class OwnNet(NamedTuple):
    url: str
    onnx: bytes

    @classmethod
    def read(cls, path: files.PathLike | None) -> "OwnNet | None":
        if path is None:
            return None
        if (data := files.read(url := files.absolute(path))) is None:
            raise InputError(f"there is no ONNX file {url}: check `--onnx`.")
        return cls(url, data)

    def detector(self, channels: int, options: Options) -> Detector:
        """Make it a detector for images of `channels`, and try it before the long work."""
        try:
            net = own_network(self.onnx, channels)
            net.predict(np.zeros((channels, 1, 64, 96), np.float32), {})
        except InputError as error:
            raise InputError(f"{self.url}: {as_written(error)}") from error
        return net.configured(options)
