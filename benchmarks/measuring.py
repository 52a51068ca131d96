"""`measure` beside scikit-image, and as the volume grows: python -m benchmarks.measuring"""

import sys

import numpy as np
from skimage.measure import regionprops_table

import hmt_dask as hmt
from hmt_dask.regions.labels import dense

from . import common as c
from . import scale, speed, volumes

_COLUMNS = ("label", "area", "centroid", "bbox", "intensity_mean", "intensity_std")


def beside_regionprops() -> None:
    """Ours reads labels and images, and also gives surfaces. The peer has both in memory."""
    with c.cluster():
        model = volumes.volume_model("snemi3d")[0]
        result = volumes.segmented("snemi3d", model, str(volumes.SEEDS["snemi3d"]))
    raw, labels = c.arrays("snemi3d", "test")[0], dense(result.read(slice(None)))[1]
    images = speed.stored("snemi3d-test", raw)
    speed.as_a_worker()
    ours = speed.measure(lambda: hmt.measure(result, images=images, workers=0))
    theirs = speed.measure(lambda: regionprops_table(labels, raw, _COLUMNS))
    np.testing.assert_allclose(ours.output["mean"], theirs.output["intensity_mean"])
    rows = [["`measure`", ours.seconds], ["`regionprops_table`", theirs.seconds]]
    c.table(f"snemi3d 50:100, {len(ours.output['id'])} objects", ["", "CPU s"], rows)
    c.floor("times faster than regionprops_table", theirs.seconds / ours.seconds, low=3)


def growth() -> None:
    """Measure the results that `benchmarks.clusters gigavoxel` leaves."""
    costs = []
    for name in ("tenth", "whole"):
        if not (result := c.OUT / f"gigavoxel-{name}.zarr").exists():
            raise SystemExit("first run: python -m benchmarks.clusters gigavoxel")
        flags = ["--out", str(c.OUT / "objects.parquet"), "--overwrite", "--workers", "2"]
        costs.append(scale.watch("measure", str(result), *flags))
    rows = [[n, one.wall, one.worker] for n, one in zip(("0.1", "1"), costs, strict=True)]
    c.table("`measure` on two workers", ["Gigavoxels", "Wall, s", "Worker MiB"], rows)
    c.floor("growth of time", costs[1].wall / costs[0].wall, high=11)
    c.floor("growth of a worker's memory", costs[1].worker / costs[0].worker, high=1.2)


if __name__ == "__main__":
    c.run({"peer": beside_regionprops, "growth": growth}, sys.argv[1:])
