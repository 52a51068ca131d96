"""Local paths and URLs alike: whole-file reads, atomic writes, and fresh listings."""

import contextlib
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from .errors import InputError

PathLike = str | os.PathLike[str]


def is_remote(url: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", url))


def absolute(path: PathLike) -> str:
    """Spell a path so that it means the same to every worker."""
    text = os.fspath(path).removeprefix("file://")
    if not text.strip():
        raise InputError("a path is empty: give a file, a folder or a URL.")
    if not is_remote(text):
        return os.path.abspath(os.path.expanduser(text))
    if re.match(r"[^/]*//([^?]*:[^?]*@|[^/]*@)", text) or re.search(r"\?[^/]*=", text):
        raise InputError(
            "a URL holds credentials, which would be stored with the output. Take them out, and "
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY on the client and the workers."
        )
    return text.rstrip("/")


def system(url: str) -> Any:
    """Give the file system of a URL, without a listing cache that would hide others' writes."""
    import fsspec

    if not is_remote(url):
        return fsspec.filesystem("file")
    scheme = url.partition("://")[0]
    try:
        return fsspec.filesystem(scheme, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        remedy = "pip install 'hmt-dask[s3]'" if scheme == "s3" else "use a path or s3://"
        raise InputError(f"{url}: {scheme}:// is not available; {remedy}.") from error


def info(url: str) -> dict[str, Any] | None:
    try:
        return system(url).info(url if is_remote(url) else os.path.realpath(url))
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_folder(url: str) -> bool:
    return (info(url) or {}).get("type") == "directory"


def listing(url: str) -> list[str]:
    """Name a folder's entries; nothing if it does not exist."""
    try:
        paths = system(url).ls(url, detail=False) if is_remote(url) else os.listdir(url)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [path.rstrip("/").rpartition("/")[2] for path in paths]


def walk(url: str) -> Iterator[tuple[str, str]]:
    """Yield the relative path and the stamp of each file below a folder."""
    if is_remote(url):
        prefix = len(url.partition("://")[2]) + 1
        for path, entry in sorted(system(url).find(url, detail=True).items()):
            yield path[prefix:], _stamp(entry)
        return
    for folder, folders, names in os.walk(url, followlinks=True):
        folders.sort()
        for name in sorted(names):
            path = f"{folder}/{name}"
            yield path[len(url) + 1 :], stamp(path)


def _stamp(entry: Mapping[str, Any]) -> str:
    return f"{entry.get('size')}:{entry.get('ETag') or entry.get('mtime')}"


def stamp(url: str) -> str:
    """Give a text that changes when the file does, even if its time is set back."""
    if is_remote(url):
        return _stamp(info(url) or {})
    try:
        status = os.stat(url)
    except FileNotFoundError:
        return ""
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def digest(*parts: Any) -> str:
    """Hash JSON values into a key. Anything else must be spelled out first: see `spelled`."""
    text = json.dumps(parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def spelled(title: str, **values: object) -> str:
    """Spell a group of plain values for `digest`, as `title(name=value, ...)`.

    Keys are stored with outputs, and a later release must compute the same ones. So callers write
    out the title and the names, which then stay the same when a class or a field is renamed.
    """
    return f"{title}({', '.join(f'{name}={value!r}' for name, value in values.items())})"


def read(url: str) -> bytes | None:
    try:
        return system(url).cat_file(url)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


@contextlib.contextmanager
def replacing(path: str) -> Iterator[str]:
    """Yield a temporary local path, which takes the place of `path` only on success."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        os.replace(partial, path)
    except OSError as error:
        error.filename = path
        raise
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)


def write(url: str, data: bytes) -> None:
    """Write all of a file or none of it."""
    if is_remote(url):
        system(url).pipe_file(url, data)
        return
    with replacing(url) as partial, open(partial, "wb") as file:
        file.write(data)


def remove(url: str) -> None:
    """Delete a file or a folder if it exists. The name is never taken as a pattern."""
    fs = system(url)
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if not is_remote(url):
            fs.rm(url, recursive=True)
            return
        for path in fs.find(url):
            fs.rm_file(path)


def read_json(url: str) -> dict[str, Any] | None:
    data = read(url)
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError) as error:
        raise InputError(f"{url} is not valid JSON ({error}): restore it from a copy.") from error


def write_json(url: str, value: Mapping[str, Any]) -> None:
    write(url, json.dumps(value, indent=1, allow_nan=False).encode())
