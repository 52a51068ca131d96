"""Accuracy in 3D and in tiles: python -m benchmarks.volumes [flyem] [snemi] [seams]"""

import functools
import sys
from typing import Any

import h5py
import numpy as np
import tifffile

import hmt_dask as hmt

from . import common as c
from . import peers
from .accuracy import SEEDS


def _flyem(part: str) -> dict[str, np.ndarray]:
    names = {"images": "image", "boundaries": "p1.lzf", "truth": "gt.lzf"}
    return {k: h5py.File(c.DATA / f"flyem/{part}-{n}.h5")["stack"][:] for k, n in names.items()}


def _snemi(part: str) -> dict[str, np.ndarray]:
    span = slice(0, 16) if part == "train" else slice(16, 32)
    weak, truth = (
        tifffile.imread(c.DATA / f"snemi-mini/train-{name}.tif")[span]
        for name in ("probabilities", "labels")
    )
    return {"images": weak, "boundaries": weak, "truth": truth}


def _elf(train: dict[str, Any], test: dict[str, Any], layered: bool, ours: Any = None) -> float:
    """Run elf with its own watershed, or on `ours`, the superpixels of both parts."""
    maps = [
        1 - d["boundaries"] / np.float32(255) if layered else d["boundaries"] for d in (train, test)
    ]
    pieces = ours or [peers.elf_watershed(one, layered) for one in maps]
    forest = peers.elf_train([train["images"]], maps[:1], [train["truth"]], pieces[:1], layered)
    labels = peers.elf_segment(forest, test["images"], maps[1], pieces[1], layered)
    return c.em_score([labels], [test["truth"]])[1]


def _superpixels(model: hmt.Model, data: dict[str, Any]) -> np.ndarray:
    result = hmt.segment(data["images"], model=model, boundaries=data["boundaries"], three_d=True)
    stack = np.stack([result.read(z, "superpixels") for z in range(len(result))])
    return np.unique(stack, return_inverse=True)[1] + 1


def volume(name: str, load: Any, voxel: tuple[int, ...], most: float) -> None:
    peers.install()
    train, test, layered = load("train"), load("test"), voxel[0] > voxel[1]
    halves = [side // 2 for side in test["truth"].shape]
    lost = {key: value.copy() for key, value in test.items()}
    lost["images"][halves[0]] = lost["boundaries"][halves[0]] = 0
    runs = {
        "one block": (test, None),
        "eight blocks": (test, halves),
        "a blank section": (lost, None),
    }
    with c.cluster() as client:
        models = [
            c.trained(f"{name}-{s}", **train, three_d=True, voxel_size=voxel, seed=s)[0]
            for s in SEEDS
        ]
        vi = {
            label: [
                c.rand_and_vi(c.scored(name, m, data, three_d=True, tile=tile))[1] for m in models
            ]
            for label, (data, tile) in runs.items()
        }
        flat = hmt.train(**train)
        vi["2D model and overlap rule"] = [
            c.rand_and_vi(c.scored(name, flat, test, three_d=True))[1]
        ]
        ours = [_superpixels(models[0], data) for data in (train, test)]
        for label, pieces in (("elf, its watershed", None), ("elf, our superpixels", ours)):
            task = functools.partial(_elf, train, test, layered, pieces)
            vi[label] = client.gather([client.submit(task, pure=False) for _ in SEEDS])
    rows = [[k, float(np.mean(v)), ", ".join(f"{x:.3f}" for x in v)] for k, v in vi.items()]
    c.table(name, ["", "VI", "Per run"], rows)
    c.floor(f"{name}, VI", np.mean(vi["one block"]), high=most)
    c.floor(
        f"{name}, cost of eight blocks",
        np.mean(vi["eight blocks"]) - np.mean(vi["one block"]),
        high=0.05,
    )


def seams() -> None:
    rows = []
    with c.cluster():
        for tile in (None, 256):
            scores = c.scored("vnc-tiles", "em", c.data_set("vnc", "test"), tile=tile)
            labels = np.stack(list(hmt.Result(c.OUT / "vnc-tiles.zarr")))
            rate = sum(
                (x[:, 1:] != x[:, :-1]).mean(axis=(0, 2)) for x in (labels, labels.swapaxes(1, 2))
            )
            rows.append(
                [
                    tile or "none",
                    c.rand_and_vi(scores)[1],
                    50 * rate[255::256].mean(),
                    50 * rate.mean(),
                ]
            )
    c.table("VNC 8:12", ["Tiles", "VI", "Boundaries on tile edges, %", "Everywhere, %"], rows)
    c.floor("change of VI in tiles", abs(rows[1][1] - rows[0][1]), high=0.01)
    c.floor(
        "boundaries on tile edges, against the same lines untiled",
        rows[1][2] / rows[0][2],
        high=1.05,
    )


if __name__ == "__main__":
    parts = {
        "flyem": functools.partial(volume, "flyem", _flyem, (1, 1, 1), 0.47),
        "snemi": functools.partial(volume, "snemi-mini", _snemi, (30, 6, 6), 1.75),
    }
    c.run(parts | {"seams": seams}, sys.argv[1:])
