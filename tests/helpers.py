import importlib.util
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import hmt_dask as hmt
from hmt_dask.metrics.overlap import Overlap
from hmt_dask.metrics.scores import MERGE, SPLIT, compare
from hmt_dask.regions.labels import components

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("HMT_DATA") or ROOT.parent / "shared" / "data")
HMT = [sys.executable, "-m", "hmt_dask"]
QUICK = {"trees": 20, "iterations": 1, "workers": 0}


def require(present, what):
    """Skip for lack of an optional part, except in CI, where all must run."""
    if not present:
        (pytest.fail if os.environ.get("HMT_TEST_ALL") else pytest.skip)(f"needs {what}")


def require_module(*names):
    for name in names:
        require(importlib.util.find_spec(name), f"the package {name}")


def vi(labels, truth):
    """VI over all pixels, 0 included."""
    ids = np.unique(truth, return_inverse=True)[1].reshape(np.shape(truth)) + 1
    return compare(Overlap.between(np.asarray(labels), ids))[[SPLIT, MERGE]].sum()


def same_regions(a, b):
    return np.shape(a) == np.shape(b) and vi(a, b) < 1e-9


def stack(result, **options):
    return np.stack([result.read(i, **options) for i in range(len(result))])


def blobs(seed, shape=(1, 24, 28), count=14):
    """Random connected superpixels, and a random map."""
    rng = np.random.default_rng(seed)
    seeds = np.zeros(shape, int)
    seeds.flat[rng.choice(seeds.size, count, replace=False)] = np.arange(1, count + 1)
    nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1]
    return components(seeds[tuple(nearest)]), rng.integers(0, 256, shape, dtype=np.uint8)


def membranes_of(truth):
    size = (1,) * (truth.ndim - 2) + (2, 2)
    return ndimage.maximum_filter(truth, size) != ndimage.minimum_filter(truth, size)


def run_hmt(*arguments, **options):
    command = [*HMT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.01)
    return value


def snapshot(folder):
    """Every file below a folder, with its contents."""
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def answer(result, truth, count):
    """Answer questions as a simulated proofreader, from the truth at their two points."""
    with hmt.proofread(result) as work:
        for _ in range(count):
            if (doubt := work.next_doubt()) is None:
                break
            (work.join if truth[doubt.a] == truth[doubt.b] else work.separate)(doubt.a, doubt.b)
