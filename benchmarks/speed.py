"""Where the time goes on VNC, and the wait for one image: python -m benchmarks.speed [PART ...]

Run it on an idle Linux machine.
"""

import ctypes
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from threadpoolctl import threadpool_limits

import hmt_dask as hmt
from hmt_dask.cluster import own_worker
from hmt_dask.cluster.compiling import ensure_compiled
from hmt_dask.detectors.protocol import Prediction
from hmt_dask.io.grid import Grid
from hmt_dask.model import contours
from hmt_dask.model.model import open_model
from hmt_dask.model.pixels import Pixels
from hmt_dask.regions.intensity import measure_levels, normalise
from hmt_dask.regions.labels import relabelled
from hmt_dask.results.arrays import Pyramid
from hmt_dask.tree.hierarchy import THRESHOLD

from . import common as c

_FIRST_RELEASE = "a8ac1fc"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: Any


def _memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(work: Callable[[], Any], repeats: int = 1) -> Run:
    """Run once to warm up and to see the rise in memory, then time the best of `repeats`."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _memory("VmRSS")
    work()
    peak, times = _memory("VmHWM") - before, []
    for _ in range(repeats):
        start = time.process_time()
        output = work()
        times.append(time.process_time() - start)
    return Run(min(times), peak, output)


def pixels_of(image: np.ndarray) -> Pixels:
    levels = measure_levels(image[None, ::4, ::4])
    return Pixels(normalise(image[None, None], levels), (levels,), np.ones((1, *image.shape), bool))


def labels_of(model: hmt.Model, pixels: Pixels, maps: Prediction, superpixels: Any) -> tuple:
    maker = open_model(model).maker
    graph = maker.graph(pixels, maps, superpixels)
    strength = open_model(model).accumulate(graph)[1]
    hierarchy = contours.hierarchy_of(graph, strength, maker.options.linkage)
    cut = hierarchy.regions(np.arange(len(graph.regions) + 1), THRESHOLD)
    return relabelled(superpixels, cut.astype(np.uint32)), hierarchy


def stored(name: str, stack: np.ndarray, copies: int = 1) -> str:
    path, count = str(c.OUT / f"{name}.zarr"), len(stack) * copies
    shape = {"shape": (count, *stack.shape[1:]), "chunks": (1, *stack.shape[1:])}
    array = zarr.create_array(
        path, **shape, dtype=stack.dtype, dimension_names="zyx", overwrite=True
    )
    for z in range(count):
        array[z] = stack[z % len(stack)]
    return path


def as_a_worker() -> None:
    ensure_compiled()
    own_worker.dask_setup(None)
    threadpool_limits(1)


def _bare_loop(source: str, model: hmt.Model) -> dict[str, float]:
    """Call the per-slice functions, with the same reads and writes, and time each step."""
    raw, maker, spent = (
        zarr.open_array(source, mode="r"),
        open_model(model).maker,
        defaultdict(float),
    )
    pyramid = Pyramid(
        str(c.OUT / "bare.zarr"), Grid.of(raw.shape, None), "zyx", "uint32", True, True
    )
    for array in (*pyramid.levels, *pyramid.layers.values()):
        array.create()

    def step(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        output = function(*arguments)
        spent[name] += time.perf_counter() - start
        return output

    for z in range(raw.shape[0]):
        pixels = step("normalising", pixels_of, step("reading", raw.__getitem__, z))
        boundaries = step("detector", maker.detector.predict, pixels.image, {}).boundaries
        superpixels = step("superpixels", maker.superpixels, pixels, boundaries)
        labels, hierarchy = step(
            "graph, trees and cut", labels_of, model, pixels, Prediction(boundaries), superpixels
        )
        sizes = step("writing labels", pyramid.write, pyramid.grid.core((z, 0, 0)), labels[None])
        for name, data in (("superpixels", superpixels), ("boundaries", boundaries)):
            sizes |= step("writing the rest", pyramid.layers[name].write, (z, 0, 0), data[None])
        step("writing the rest", pyramid.record((z, 0, 0)).save, ({}, hierarchy._asdict()), sizes)
    return spent


def _command(*arguments: str, **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
    )
    return time.perf_counter() - start


def overhead() -> None:
    as_a_worker()
    model, count = hmt.Model.load("em"), 200
    raw = c.em_arrays("vnc", "test")[0]
    source, walls = stored("vnc-long", raw, count // len(raw)), {}
    _bare_loop(stored("vnc-test", raw), model)
    spent = _bare_loop(source, model)
    for workers in (1, 2):
        shutil.rmtree(out := c.OUT / "speed.zarr", ignore_errors=True)
        flags = ["--model", "em", "--out", str(out), "--workers", str(workers)]
        walls[workers] = _command("-m", "hmt_dask", "segment", source, *flags)
    bare = sum(spent.values())
    rows = [[name, f"{1000 * s / count:.0f}", f"{s / bare:.0%}"] for name, s in spent.items()]
    c.table("Where the time goes, per 1024 x 1024 slice", ["Step", "ms", "Share"], rows)
    rows = [["reading, and writing ready labels", spent["reading"] + spent["writing labels"]]]
    rows += [
        ["a bare loop", bare],
        *([f"`hmt segment --workers {n}`", s] for n, s in walls.items()),
    ]
    c.table(f"{count} slices", ["", "Wall time, s"], [[name, f"{s:.1f}"] for name, s in rows])
    c.floor("one worker against a bare loop", walls[1] / bare, high=1.15)
    c.floor("two workers against one", walls[1] / walls[2], low=1.7)


def waiting() -> None:
    """Time `hmt segment` on one 512² image, in turn with the first release, which git provides."""
    path = str(c.DATA / "isbi2012/raw/0.png")
    image = ["-P", "-m", "hmt_dask", "segment", path, "--model", "em", "--out"]
    with tempfile.TemporaryDirectory() as folder:
        here = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "archive", _FIRST_RELEASE, "hmt_dask"], cwd=here)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        times = [
            [
                _command(
                    *image,
                    f"{folder}/{run}-{k}",
                    PYTHONPATH=code,
                    NUMBA_CACHE_DIR=folder,
                    PYTHONDONTWRITEBYTECODE="",
                )
                for k, code in enumerate((str(here), folder))
            ]
            for run in range(6)
        ]
    now, first = np.median(times[1:], axis=0)
    rows = [
        ["`hmt --help`", _command("-m", "hmt_dask", "--help")],
        ["one image, compiling the kernels", times[0][0]],
        ["one image, later", now],
        ["the same with the first release", first],
    ]
    c.table("Waiting", ["", "Wall time, s"], [[name, f"{s:.2f}"] for name, s in rows])
    c.floor("share of the first release's time", now / first, high=0.6)


if __name__ == "__main__":
    c.run({"overhead": overhead, "waiting": waiting}, sys.argv[1:])
