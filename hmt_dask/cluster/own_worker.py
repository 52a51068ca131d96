"""A preload for workers that run nothing but our tasks. Other workers are left as they are."""

import contextlib
import ctypes

_MMAP_THRESHOLD, _TRIM_THRESHOLD = -3, -1
"""glibc's numbers for these settings of malloc."""


def dask_setup(worker: object) -> None:
    """Keep zarr from adding threads, and let malloc reuse freed arrays, which saves page faults."""
    import zarr

    zarr.config.set({"threading.max_workers": 2, "async.concurrency": 4})
    with contextlib.suppress(OSError, AttributeError, TypeError):  # any other C library
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 << 20)
        set_option(_TRIM_THRESHOLD, 128 << 20)
