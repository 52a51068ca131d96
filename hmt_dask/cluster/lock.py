"""One run per output: a lease that its holder renews, so that a dead run blocks nobody."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator

import psutil

from .. import _files as files
from ..errors import HmtError, InputError

BEAT = 2.0
_PATIENCE = 8
"""Beats that a holder on another machine may miss."""


def _machine() -> str:
    """Name the space in which process ids mean something: the host and, on Linux, the container."""
    try:
        return files.digest(socket.gethostname(), os.readlink("/proc/self/ns/pid"))
    except OSError:
        return files.digest(socket.gethostname())


def _held(url: str) -> bool:
    seen = files.read(url)
    with contextlib.suppress(ValueError, TypeError, KeyError):
        holder = json.loads(seen or b"")
        if holder["machine"] == _machine():
            try:
                process = psutil.Process(holder["pid"])
                alive = process.status() != psutil.STATUS_ZOMBIE
                return alive and abs(process.create_time() - holder["since"]) < 2
            except psutil.NoSuchProcess:
                return False
    if seen and not seen.startswith(b'{"machine"'):
        raise InputError(f"{url} is in the way of this run's lock: move it, or change `--out`.")
    for _ in range(4 * _PATIENCE):  # clocks differ, so watch for a renewal
        now = files.read(url)
        if now != seen or now is None:
            return now is not None
        time.sleep(BEAT / 4)
    return False


def _create(url: str, text: bytes) -> bool:
    if not files.is_remote(url):
        os.makedirs(os.path.dirname(url), exist_ok=True)
    try:
        if files.is_remote(url):
            files.system(url).pipe_file(url, text, mode="create")
        else:
            with open(url, "xb") as file:
                file.write(text)
    except FileExistsError:
        return False
    return True


@contextlib.contextmanager
def locked(out: str) -> Iterator[None]:
    """Hold `out.lock`, or refuse if a living run does."""
    url, stop = f"{out}.lock", threading.Event()
    me = {"machine": _machine(), "pid": os.getpid(), "since": psutil.Process().create_time()}

    def lease() -> bytes:
        return json.dumps(me | {"beat": uuid.uuid4().hex}).encode()

    def renew() -> None:
        while not stop.wait(BEAT):
            with contextlib.suppress(OSError, HmtError):
                files.write(url, lease())

    try:
        taken = _create(url, lease())
        if not taken and not _held(url):
            files.remove(url)
            taken = _create(url, lease())
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error}. Choose another `--out`.") from error
    if not taken:
        raise InputError(f"another run is writing {out}. Wait for it, or choose another `--out`.")
    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        files.remove(url)
