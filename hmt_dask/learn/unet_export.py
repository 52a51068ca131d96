"""A trained U-Net's weights as an ONNX graph."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from .._arrays import Array


class _Builder:
    def __init__(self, state: dict[str, Array]) -> None:
        self.state = state
        self.nodes: list = []
        self.weights: list = []

    def node(self, kind: str, *inputs: str, **attributes: object) -> str:
        name = f"n{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], None, None, None, **attributes))
        return name

    def constant(self, values: Array) -> str:
        """Store in half precision, which halves a model's size; the runtime widens on loading."""
        name = f"w{len(self.weights)}"
        self.weights.append(numpy_helper.from_array(values.astype(np.float16), name))
        return self.node("Cast", name, to=TensorProto.FLOAT)

    def convolve(self, x: str, weight: Array, bias: Array, stride: int = 1) -> str:
        pads = [(weight.shape[-1] - 1) // 2] * 4
        inputs = (x, self.constant(weight), self.constant(bias))
        return self.node("Conv", *inputs, pads=pads, strides=[stride] * 2)

    def layer(self, x: str, name: str, stride: int = 1) -> str:
        """Add a convolution with its batch normalisation folded in, and a ReLU."""
        gain, shift, mean, variance = (
            self.state[f"{name}.1.{part}"]
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = gain / np.sqrt(variance + 1e-5)
        weight = self.state[f"{name}.0.weight"] * gain[:, None, None, None]
        return self.node("Relu", self.convolve(x, weight, shift - mean * gain, stride))


def to_onnx(state: dict[str, Array]) -> bytes:
    """Write the net of `unet.train_steps` as image (1, C, H, W) -> boundary map (1, 1, H, W)."""
    build = _Builder(state)
    x, skips = "image", list[str]()
    while f"down.{len(skips)}.0.0.weight" in state:
        level = f"down.{len(skips)}"
        x = build.layer(build.layer(x, f"{level}.0", 2), f"{level}.1")
        skips.append(x)
    double = build.constant(np.array([1, 1, 2, 2]))
    for i in reversed(range(len(skips) - 1)):
        x = build.node(
            "Resize",
            *(build.layer(x, f"narrow.{i}"), "", double),
            mode="nearest",
            nearest_mode="floor",
            coordinate_transformation_mode="asymmetric",
        )
        x = build.layer(build.node("Add", x, skips[i]), f"up.{i}")
    x = build.node("Sigmoid", build.convolve(x, state["head.weight"], state["head.bias"]))
    x = build.node("DepthToSpace", x, blocksize=2)
    channels = state["down.0.0.0.weight"].shape[1]
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, count, "height", "width"])]
        for name, count in (("image", channels), (x, 1))
    ]
    graph = helper.make_graph(build.nodes, "unet", ends[0], ends[1], build.weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    return model.SerializeToString()
