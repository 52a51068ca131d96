"""Time, memory and files as inputs grow: python -m benchmarks.scale [section] [stack]"""

import contextlib
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import psutil
import zarr

from hmt_dask.cluster.compiling import ensure_compiled

from . import common as c
from . import metering


class Cost(NamedTuple):
    wall: float
    cpu: float
    """Of the workers, in seconds."""
    client: float
    worker: float
    """Peak MiB of the largest."""
    files: int
    bytes: int
    pixels: int

    def cells(self) -> list[str]:
        per = (f"{1e6 * self.cpu / self.pixels:.2f}", f"{self.bytes / self.pixels:.2f}")
        return [
            f"{self.wall:.0f}",
            per[0],
            f"{self.client:.0f}",
            f"{self.worker:.0f}",
            str(self.files),
            per[1],
        ]


HEADER = ["Wall, s", "Worker CPU s per Mpx", "Client MiB", "Worker MiB", "Files", "Bytes per pixel"]


def mirrored(
    raw: np.ndarray, shape: tuple[int, int, int], name: str = "large", new_ids: bool = False
) -> str:
    """Fill a Zarr array with real slices, mirrored along all axes.

    With `new_ids`, `raw` holds labels, and each copy along z gets ids of its own.
    """
    path = str(c.OUT / f"{name}.zarr")
    chunks = (1, min(shape[1], 1024), min(shape[2], 1024))
    array = zarr.create_array(
        path, shape=shape, chunks=chunks, dtype=raw.dtype, dimension_names="zyx", overwrite=True
    )
    for z, source in enumerate(np.pad(np.arange(len(raw)), (0, shape[0]), "reflect")[: shape[0]]):
        image = raw[source, : shape[1], : shape[2]]
        if new_ids:
            image = image + (image > 0) * raw.dtype.type(z // len(raw) << 16)
        array[z] = np.pad(
            image, [(0, a - b) for a, b in zip(shape[1:], image.shape, strict=True)], "symmetric"
        )
    return path


class Watched(NamedTuple):
    wall: float
    cpu: float
    client: float
    worker: float


def watch(*arguments: str, meddle: Callable[[psutil.Popen], object] | None = None) -> Watched:
    """Run `hmt`, and note its processes' times and peaks. `meddle` is called meanwhile."""
    start, peaks, times = time.perf_counter(), {}, {}
    client = psutil.Popen([sys.executable, "-m", "hmt_dask", *arguments], stderr=subprocess.DEVNULL)
    while client.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for process in (client, *client.children()):
                peaks[process.pid] = metering.peak(process.pid)
                times[process.pid] = sum(process.cpu_times()[:2])
            if meddle:
                meddle(client)
        time.sleep(0.25)
    if client.returncode > 0:
        raise SystemExit(f"hmt {' '.join(arguments)} failed")
    own, wall = peaks.pop(client.pid), time.perf_counter() - start
    return Watched(wall, sum(times.values()) - times[client.pid], own, max(peaks.values()))


def cost(shape: tuple[int, int, int]) -> Cost:
    ensure_compiled()
    shutil.rmtree(out := c.OUT / "large-result.zarr", ignore_errors=True)
    source = mirrored(c.em_arrays("vnc", "train")[0], shape)
    seen = watch("segment", source, "--model", "em", "--out", str(out), "--workers", "2")
    sizes = [path.stat().st_size for path in out.rglob("*") if path.is_file()]
    return Cost(*seen, len(sizes), sum(sizes), int(np.prod(shape)))


def section() -> None:
    small, large = cost((16, 2048, 2048)), cost((1, 16384, 16384))
    c.table(
        "Sections",
        ["", *HEADER],
        [["16 of 2,048²", *small.cells()], ["one of 16,384²", *large.cells()]],
    )
    c.floor("MiB per worker", large.worker, high=2048)
    c.floor("cost per pixel", large.cpu / large.pixels / (small.cpu / small.pixels), high=1.3)


def stack() -> None:
    short, long = cost((200, 256, 256)), cost((2000, 256, 256))
    c.table(
        "Stacks of 256²", ["Slices", *HEADER], [["200", *short.cells()], ["2,000", *long.cells()]]
    )
    c.floor("growth of time", long.wall / short.wall, high=11)
    c.floor("growth of the client's memory", long.client / short.client, high=1.2)
    c.floor("growth of a worker's memory", long.worker / short.worker, high=1.2)


if __name__ == "__main__":
    c.run({"section": section, "stack": stack}, sys.argv[1:])
