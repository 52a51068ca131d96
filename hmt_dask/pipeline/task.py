"""What surrounds every task on a worker: set-up, retries, and faults that spare the others."""

import contextlib
import ctypes
import errno
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from .._version import __version__
from ..errors import HmtError
from ..store.arrays import limit_threads
from ..store.formats import UnreadableError

_PAUSES = (0.5, 2.0, 8.0)
_LASTING = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some of your quota",
    errno.EFBIG: "Raise the limit on file sizes",
    errno.EROFS: "Make it writable",
    errno.EACCES: "Check the permissions",
}


class Failure(NamedTuple):
    """Stands for the outcome of an item whose input is unreadable."""

    message: str


def explain(error: OSError) -> HmtError:
    remedy = _LASTING.get(error.errno or 0, "Check the storage")
    return HmtError(f"{error}. {remedy}, then run the same command again: finished work is kept.")


@functools.cache
def _set_up_worker() -> None:
    """Use one core per task, and let glibc reuse freed arrays in place of faulting in new pages."""
    limit_threads()
    threadpool_limits(1, "blas")
    with contextlib.suppress(OSError, AttributeError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(-3, 32 << 20)  # M_MMAP_THRESHOLD
        set_option(-1, 128 << 20)  # M_TRIM_THRESHOLD


def spare(function: Callable[[Any], Any], item: Any) -> Any:
    """Call, giving a `Failure` for unreadable input so that the other items go on."""
    try:
        return function(item)
    except UnreadableError as error:
        return Failure(str(error))


def attempt(function: Callable[[Any], Any], item: Any) -> Any:
    """Call, retrying passing faults of storage."""
    for pause in (*_PAUSES, None):
        try:
            return function(item)
        except OSError as error:
            if pause is None or error.errno in _LASTING or isinstance(error, PermissionError):
                raise explain(error) from error
            time.sleep(pause)


def run(version: str, function: Callable[[Any], Any], items: Sequence[Any]) -> list:
    """Work through one partition of a bag."""
    if version != __version__:
        raise HmtError(f"a worker has hmt-dask {__version__}, the client {version}: install one.")
    _set_up_worker()
    return [attempt(function, item) for item in items]
