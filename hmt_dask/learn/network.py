"""Boundary detection by an ONNX net: our U-Net, or the user's own."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from ..errors import InputError

ALIGN = 32
"""Images are padded to a multiple of this, and tiles' windows start on one."""


@functools.lru_cache(maxsize=3)
def _session(net: bytes) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(net, options, providers=["CPUExecutionProvider"])


@dataclass(frozen=True)
class Network:
    """A net from normalised images (1, C, H, W) to boundary maps (1, 1, H, W) in [0, 1]."""

    onnx: bytes
    views: int = 1
    """How many flips and turns of the image to average, 1 to 8."""

    def __call__(self, image: Array) -> Array:
        """Detect boundaries in a normalised image (C, H, W)."""
        height, width = image.shape[1:]
        padded = np.pad(image, ((0, 0), (0, -height % ALIGN), (0, -width % ALIGN)), "symmetric")
        total = np.zeros(padded.shape[1:], np.float32)
        for view in range(self.views):
            _turn(total, view)[...] += self._run(np.ascontiguousarray(_turn(padded, view)))
        return total[:height, :width] / np.float32(self.views)

    def _run(self, image: Array) -> Array:
        try:
            session = _session(self.onnx)
            out = session.run(None, {session.get_inputs()[0].name: image[None]})[0]
        except Exception as error:  # the runtime's errors share no narrower base
            raise InputError(
                f"the ONNX net cannot run on an image of shape {(1, *image.shape)}: {error}. "
                "Export it with one float32 input (1, C, H, W) of free height and width."
            ) from error
        fits = out.shape[-2:] == image.shape[1:] and out.size == image[0].size
        if not (fits and out.min() >= -1e-3 and out.max() <= 1.001):
            raise InputError(
                f"the ONNX net gives shape {out.shape} and values from {out.min():.3g} to "
                f"{out.max():.3g}. Export it with one output (1, 1, H, W) that ends in a sigmoid."
            )
        return out.reshape(image.shape[1:])


def _turn(data: Array, view: int) -> Array:
    if view & 1:
        data = data[..., ::-1, ::-1]
    if view & 2:
        data = data.swapaxes(-1, -2)
    return data[..., ::-1] if view & 4 else data
