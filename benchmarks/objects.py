"""Objects on a background: python -m benchmarks.objects [PART ...]"""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

import hmt_dask as hmt
from hmt_dask.io import manifest
from hmt_dask.metrics.objects import score_objects
from hmt_dask.model.model import open_model
from hmt_dask.regions.labels import areas, components

from . import common as c

_DRAWN = 30_000
"""Pixels that the pixel forest learns from."""


def _folder(name: str) -> np.ndarray:
    return np.stack([np.uint8(Image.open(path)) for path in sorted((c.DATA / name).iterdir())])


def arrays(name: str, kind: str, part: str) -> tuple[np.ndarray, np.ndarray]:
    """Load the "train" or the "test" part of "sbem" or "vnc", and its mask of a kind of object."""
    if name == "sbem":
        return _folder(f"sbem/{part}/raw"), _folder(f"sbem/{part}/{kind}") > 0
    chosen = c.EM[name][1 if part == "train" else 2]
    return _folder("vnc/raw")[chosen], _folder(f"vnc/{kind}")[chosen] > 0


def _pieces(foreground: np.ndarray, smallest: int) -> np.ndarray:
    pieces = components(foreground.astype(np.int32))
    return pieces * (np.append(0, areas(pieces)) >= smallest)[pieces]


def pixel_forest(raw: np.ndarray, masks: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Classify pixels as ilastik does: a random forest on smoothings, edges and textures."""

    def features(image: np.ndarray) -> np.ndarray:
        image = np.float32(image - image.mean()) / image.std()
        found = multiscale_basic_features(image, sigma_min=1, sigma_max=16, workers=1)
        return found.reshape(image.size, -1)

    rng, count = np.random.default_rng(0), _DRAWN // len(raw)
    rows = [rng.choice(raw[0].size, count, replace=False) for _ in raw]
    x = np.vstack([features(image)[own] for image, own in zip(raw, rows, strict=True)])
    y = np.concatenate([mask.ravel()[own] for mask, own in zip(masks, rows, strict=True)])
    forest = RandomForestClassifier(50, min_samples_leaf=3, random_state=0).fit(x, y)
    return np.stack([forest.predict(features(image)).reshape(image.shape) for image in images])


class Task(NamedTuple):
    data: str
    kind: str
    slices: Sequence[int]
    floors: dict[str, float]


TASKS = {
    "sbem-4": Task("sbem", "mitochondria", (2, 7, 12, 17), {"jaccard": 0.62, "f1": 0.72}),
    "sbem-all": Task("sbem", "mitochondria", range(20), {"jaccard": 0.68}),
    "vnc-4": Task("vnc", "mitochondria", (0, 2, 5, 7), {"jaccard": 0.75}),
    "synapses": Task("vnc", "synapses", range(8), {"f1": 0.5}),
}


def _row(name: str, labels: np.ndarray, masks: np.ndarray) -> list[Any]:
    found = score_objects(labels, masks)
    return [name, found.jaccard, found.f1]


def run(name: str) -> None:
    task = TASKS[name]
    (raw, masks), (images, wanted) = (arrays(*task[:2], part) for part in ("train", "test"))
    labelled = np.isin(np.arange(len(raw)), task.slices)
    given = {"objects": np.uint8(masks * labelled[:, None, None]), "axes": "zyx", "three_d": True}
    with c.cluster():
        model, minutes = c.trained(f"objects-{name}", images=raw, **given)
    found, smallest = hmt.segment_volume(images, model), open_model(model).min_voxels()
    peer = pixel_forest(raw[labelled], masks[labelled], images)
    rows = [
        _row("hmt", found.labels, wanted),
        _row("connected pieces of its map", _pieces(found.boundaries < 0.5, smallest), wanted),
        _row("a pixel forest", _pieces(peer, smallest), wanted),
    ]
    c.table(f"{name}, trained in {minutes:.1f} min", ["", "Jaccard", "F1"], rows)
    for score, low in task.floors.items():
        c.floor(f"{name}, {score}", rows[0][1 + (score == "f1")], low=low)
    if name == "sbem-4":
        c.floor("minutes of training from four slices", minutes, high=4)


def touching() -> None:
    """Cells in resin, made of `snemi3d`: a third of its neurons, many of which touch."""

    def cells(part: str) -> tuple[np.ndarray, np.ndarray]:
        raw, ids = (a[:16, :512, :512] for a in c.arrays("snemi3d", part))
        ids = components(np.where(ids % 3 == 0, ids, 0))
        ids *= (np.append(0, areas(ids)) >= 2000)[ids]
        resin = np.random.default_rng(0).normal(200, 10, raw.shape)
        return np.where(ids > 0, raw, resin).clip(0, 255).astype(np.uint8), ids

    (raw, ids), (images, wanted) = cells("train"), cells("test")
    with c.cluster():
        model = c.trained("objects-touching", images=raw, objects=ids, axes="zyx", three_d=True)[0]
    found, smallest = hmt.segment_volume(images, model), open_model(model).min_voxels()
    pieces = _pieces(found.boundaries < 0.5, smallest)
    rows = [_row("hmt", found.labels, wanted), _row("connected pieces of its map", pieces, wanted)]
    c.table("Objects that touch", ["", "Jaccard", "F1"], rows)
    c.floor("F1 that the tree adds", rows[0][2] - rows[1][2], low=0.05)


def starter() -> None:
    """Score `mitochondria`, and see when it warns that it does not fit."""
    (sbem, in_sbem), (vnc, in_vnc) = (arrays(n, "mitochondria", "test") for n in ("sbem", "vnc"))
    fine = {"voxel_size": (50, 4.6, 4.6)}
    rows = [
        _row(name, hmt.segment_volume(raw, "mitochondria", **given).labels, masks)
        for name, raw, masks, given in (("sbem", sbem, in_sbem, {}), ("vnc", vnc, in_vnc, fine))
    ]
    c.table("The starter", ["", "Jaccard", "F1"], rows)
    cases = {
        "sbem": (sbem, {}),
        "vnc": (vnc, fine),
        "snemi3d": (c.arrays("snemi3d", "test")[0][:8], {"voxel_size": (30, 6, 6)}),
        "fib": (c.arrays("fib", "test")[0], {}),
        "wrong: sbem, three times as large": (sbem[:5, :384], {"scale": 3}),
        "wrong: sbem, reversed": (sbem, {"contrast": "reversed"}),
    }
    rows = []
    for name, (raw, given) in cases.items():
        result = hmt.segment(
            raw, model="mitochondria", three_d=True, axes="zyx", workers=0, **given
        )
        fit = manifest.read(result.path)["fit"]
        rows.append([name, fit["disagreement"]])
        c.floor(f"warned rightly on {name}", fit["fits"] != name.startswith("wrong"), low=1)
    c.table("Disagreement between two runs", ["", ""], rows)


if __name__ == "__main__":
    parts = {name: functools.partial(run, name) for name in TASKS}
    c.run(parts | {"touching": touching, "starter": starter}, sys.argv[1:])
