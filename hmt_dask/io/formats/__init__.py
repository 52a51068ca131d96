"""Private: one module per family of formats. `registry` lists them."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from ...errors import HmtError, InputError
from .header import Format, Header


class UnreadableError(InputError):
    """A file is damaged. One such slice does not stop the work on the others."""


@contextlib.contextmanager
def blaming(url: str) -> Iterator[None]:
    """Name the file in whatever its decoder raises. Faults of the system pass, to be retried."""
    try:
        yield
    except (HmtError, MemoryError):
        raise
    except Exception as error:
        lasting = isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError)
        if isinstance(error, OSError) and error.errno and not lasting:
            raise
        cause = str(error).rstrip(".") or type(error).__name__
        raise UnreadableError(f"{url} cannot be read: {cause}. Repair or replace it.") from error


def read_header(url: str, format: Format, inner: str, labels: bool) -> Header:
    """With `labels`, stored values are ids, and no palette or inversion applies to them."""
    with blaming(url):
        return importlib.import_module(f".{format.module}", __name__).header(url, inner, labels)


@contextlib.contextmanager
def open_pixels(header: Header) -> Iterator[Any]:
    """Yield something that a tuple of slices, one per stored axis, can index."""
    module = importlib.import_module(f".{header.format.module}", __name__)
    with blaming(header.url), module.pixels(header) as array:
        yield array
