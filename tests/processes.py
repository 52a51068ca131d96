"""Schedulers, workers and clients as real processes, on loopback."""

import contextlib
import os
import signal
import sys
from pathlib import Path

import psutil

from .helpers import HMT, until

DASK = [sys.executable, "-m", "dask"]


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def heed_interrupts():
    """A shell starts background jobs, and so maybe the tests, with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Processes:
    """Starts each process in a folder of its own, and ends all of them on leaving."""

    def __init__(self, folder):
        self.folder, self.started = Path(folder), []
        self.scheduler_file = self.folder / "scheduler.json"

    def start(self, *command, env=None, **options):
        (home := self.folder / f"process-{len(self.started)}").mkdir()
        with open(home / "log", "w") as log:
            process = psutil.Popen(
                list(map(str, command)),
                cwd=home,
                stdout=log,
                stderr=log,
                env=os.environ | (env or {}),
                start_new_session=True,
                preexec_fn=heed_interrupts,
                **options,
            )
        process.log = (home / "log").read_text
        self.started.append(process)
        return process

    def hmt(self, *arguments, **options):
        return self.start(*HMT, *arguments, **options)

    def scheduler(self, *flags, **options):
        self.scheduler_file.unlink(missing_ok=True)
        where = [
            "--host",
            "127.0.0.1",
            "--port",
            0,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        process = self.start(
            *DASK, "scheduler", *where, "--scheduler-file", self.scheduler_file, *flags, **options
        )
        until(
            lambda: self.scheduler_file.exists() and self.scheduler_file.read_text().endswith("}")
        )
        return process

    def worker(self, *flags, **options):
        where = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        size = ["--nthreads", 1, "--no-nanny"]
        return self.start(
            *DASK,
            "worker",
            "--scheduler-file",
            self.scheduler_file,
            *where,
            *size,
            *flags,
            **options,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # each leads a group of its own
            process.wait()
