"""What a cluster run must show: python -m benchmarks.clusters [PART ...]"""

import shutil
import sys

import numpy as np
import psutil

import hmt_dask as hmt

from . import common as c
from . import scale, simulation


def _segment(raw: np.ndarray, shape: tuple[int, int, int], name: str, *flags: str) -> list[str]:
    out = c.OUT / f"{name}.zarr"
    for path in (out, f"{out}.work"):
        shutil.rmtree(path, ignore_errors=True)
    return ["segment", scale.mirrored(raw, shape, f"{name}-raw"), "--out", str(out), *flags]


def gigavoxel() -> None:
    """Mirror snemi3d along z. Kill a worker a third of the way, and the client at two thirds."""
    raw, flags = c.arrays("snemi3d", "test")[0], ["--model", "neurons", "--3d", "--workers", "2"]
    tenth = scale.watch(*_segment(raw, (96, 1024, 1024), "gigavoxel-tenth", *flags))
    command, killed = _segment(raw, (960, 1024, 1024), "gigavoxel-whole", *flags), []

    def meddle(client: psutil.Popen) -> None:
        done = len(list(c.OUT.glob("gigavoxel-whole.zarr.work/*/blocks/*/*/*.zip")))
        if done >= 27 * (len(killed) + 1):
            workers = [one for one in client.children() if "spawn_main" in one.cmdline()[-2]]
            killed.append(client if killed else workers[0])
            killed[-1].kill()

    runs = [scale.watch(*command, meddle=meddle), scale.watch(*command)]
    if len(killed) != 2 or len(hmt.Result(c.OUT / "gigavoxel-whole.zarr")) != 960:
        raise SystemExit("the run was not disturbed as planned")
    wall, cpu = (sum(run[k] for run in runs) for k in (0, 1))
    whole = scale.Watched(wall, cpu, *(max(run[k] for run in runs) for k in (2, 3)))
    rows = [
        [name, f"{one.wall:.0f}", one.cpu / voxels, f"{one.client:.0f}", f"{one.worker:.0f}"]
        for name, one, voxels in (("96", tenth, 100.66), ("960, disturbed", whole, 1006.6))
    ]
    header = ["Slices of 1,024²", "Wall, s", "CPU s per Mpx", "Client MiB", "Worker MiB"]
    c.table("`neurons` on two workers", header, rows)
    c.floor("MiB per worker", whole.worker, high=3072)
    c.floor("cost per voxel, against a tenth", whole.cpu / tenth.cpu / 10, high=1.15)


def tiny_blocks() -> None:
    """The blocks' own work is left out, so that only their handling counts."""
    rows = [[count, *simulation.handling(count)] for count in (10_000, 100_000)]
    c.table("Tiny blocks", ["Blocks", "Wall, s", "Client MiB"], rows)
    c.floor("the client's MiB", rows[1][2], high=500)
    c.floor("growth of time", rows[1][1] / rows[0][1], high=11)


if __name__ == "__main__":
    c.run(
        {"gigavoxel": gigavoxel, "tiny": tiny_blocks, "simulation": simulation.busy}, sys.argv[1:]
    )
