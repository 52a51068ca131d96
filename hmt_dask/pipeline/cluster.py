"""Finding or starting a cluster, and checking it before any long work."""

import contextlib
import functools
import importlib.metadata
import logging
import os
import signal
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT
from threadpoolctl import threadpool_limits

from .._version import __version__
from ..errors import HmtError, InputError
from ..store import files
from . import compiling, task
from .progress import note
from .runner import LOST, Runner

_WORKER_MEMORY = 2 << 30
_NUMERIC = ("numpy", "scipy", "numba", "scikit-learn", "zarr", "onnxruntime")


def _slurm(name: str) -> int | None:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() and int(value) else None


def resources(workers: int | None) -> tuple[int, int]:
    """Give the count of workers and the bytes for each, within container and Slurm limits."""
    cores = min(CPU_COUNT, _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or CPU_COUNT)
    megabytes = _slurm("MEM_PER_NODE") or cores * (_slurm("MEM_PER_CPU") or 0)
    memory = min(MEMORY_LIMIT, (megabytes << 20) or MEMORY_LIMIT)
    workers = workers or max(1, min(cores, memory // _WORKER_MEMORY))
    return workers, memory // workers


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep spawned workers from importing the user's script, which then needs no main guard."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(saved)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Start processes that Ctrl-C does not reach: the client stops them itself."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # The tracker would lift the mask when it starts, and warn of the locks that it tidies up.
    sys.warnoptions.append("ignore")  # Python passes these on to the processes that it starts
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _embedded(workers: int | None) -> Iterator[distributed.Client]:
    count, memory = resources(workers)
    settings = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.tick.interval": "500ms",
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(_main_hidden())
        stack.enter_context(dask.config.set(settings))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with _interrupts_held():
            cluster = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                memory_limit=memory,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
                local_directory=scratch,
                scheduler_kwargs={"preload": ["hmt_dask.dashboard"]},
            )
            stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            stack.callback(_stop_workers, cluster)
        yield client


def _stop_workers(cluster: Any) -> None:
    """End our own workers at once: all their writes are atomic, and a task may take minutes."""
    for nanny in cluster.workers.values():
        nanny.status = distributed.Status.closing_gracefully  # so that it starts no new worker
        if nanny.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(nanny.pid, signal.SIGTERM)


def _connect(scheduler: str) -> distributed.Client:
    is_file = "://" not in scheduler and (os.path.exists(scheduler) or ":" not in scheduler)
    if is_file and not os.path.isfile(scheduler):
        raise InputError(
            f"the scheduler file {scheduler} does not exist: start the scheduler first."
        )
    where: dict[str, Any] = {"scheduler_file" if is_file else "address": scheduler}
    try:
        return distributed.Client(**where, set_as_default=False)
    except Exception as error:  # Dask raises many kinds, TLS's and JSON's among them
        raise InputError(
            f"no scheduler answers at {scheduler} ({error}). Check the address, that it is "
            "running, and Dask's TLS settings."
        ) from error


def _current() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None


def _inspector(inputs: Sequence[str], probes: Sequence[str]) -> Any:
    """Make a check that travels by value, so that it also runs where hmt-dask is missing."""
    packages = _NUMERIC

    def inspect() -> dict[str, Any]:
        from importlib import metadata

        try:
            import hmt_dask
            from hmt_dask.pipeline.cluster import access
        except ImportError as error:
            return {"version": f"none ({error})"}
        found = {name: metadata.version(name) for name in packages}
        return {"version": hmt_dask.__version__, "packages": found, "fault": access(inputs, probes)}

    return inspect


def access(inputs: Sequence[str], probes: Sequence[str]) -> str | None:
    """Say what this process cannot read or write, if anything."""
    url = ""
    try:
        for url in inputs:
            if not files.info(url) or not (files.is_remote(url) or os.access(url, os.R_OK)):
                return f"cannot read {url}"
        for probe in probes:
            url, mine = probe.rpartition("/")[0], f"{probe}.{uuid.uuid4().hex}.partial"
            if not files.info(probe):
                return f"does not see the client's {url}"
            files.write(mine, b"")
            files.remove(mine)
    except Exception as error:  # storage back ends raise kinds of their own
        return f"cannot use {url} ({error})"
    return None


def _check(client: distributed.Client, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    patience = dask.utils.parse_timedelta(dask.config.get("hmt.worker-timeout", "20s"))
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        raise InputError(
            f"the scheduler has no workers after {patience:g} s. Start some with 'dask worker "
            f"{client.scheduler.address}', or wait longer with DASK_HMT__WORKER_TIMEOUT=30m."
        ) from None
    probes = [f"{url}/.{uuid.uuid4().hex}.partial" for url in outputs]
    try:
        for probe in probes:
            files.write(probe, b"")
        answers = client.run(_inspector(inputs, probes), on_error="ignore")
    finally:
        for probe in probes:
            files.remove(probe)
    for worker, answer in answers.items():
        if answer["version"] != __version__:
            raise InputError(
                f"worker {worker} has hmt-dask version {answer['version']}, but the client has "
                f"{__version__}. Install the same version on both."
            )
        if answer["fault"]:
            raise InputError(
                f"worker {worker} {answer['fault']}. Keep inputs, --out and --work on storage "
                "that all workers share under the same path, or on s3://."
            )
    theirs = {pair for answer in answers.values() for pair in answer["packages"].items()}
    for name, version in sorted(theirs):
        if version != importlib.metadata.version(name):
            note(f"Warning: a worker has another {name} ({version}); results may differ slightly.")


def _compile_on(client: distributed.Client) -> None:
    """Have one worker of each machine compile for all. Should it fail, each compiles its own."""
    ready = client.run(compiling.is_compiled, on_error="ignore")
    hosts = {worker.rpartition(":")[0]: worker for worker in ready if not ready[worker]}
    if hosts:
        note(compiling.NOTICE)
        how: dict[str, Any] = {"allow_other_workers": True, "pure": False}
        futures = [
            client.submit(compiling.ensure_compiled, workers=w, **how) for w in hosts.values()
        ]
        client.gather(futures, errors="skip")


@contextlib.contextmanager
def running(
    job: str,
    workers: int | None,
    scheduler: files.PathLike | None,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    small: bool = False,
    kernels: bool = True,
) -> Iterator[Runner]:
    """Yield a runner on `scheduler`, else on the current client, else on `workers` new workers.

    With `workers` = 0, or if the job is `small` and nothing was asked for, it runs in this process.
    """
    if workers is not None and (scheduler is not None or workers < 0):
        raise InputError("give --workers a count from 0, or give --scheduler, but not both.")
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            client: Any = _connect(os.fspath(scheduler))
            stack.callback(_disconnect, client)
        else:
            client = _current() if workers is None else None
        if client:
            _check(client, inputs, outputs)
            if kernels:
                _compile_on(client)
        else:
            if kernels:
                compiling.ensure_compiled()
            if workers == 0 or (small and workers is None):
                stack.enter_context(threadpool_limits(1, "blas"))
            else:
                client = stack.enter_context(_embedded(workers))
        if client:
            _announce(client.dashboard_link)
        runner = Runner(client, job)
        try:
            yield runner
        except BaseException as error:
            runner.publish(state="stopped")
            if client and client.status != "running" and not isinstance(error, KeyboardInterrupt):
                raise HmtError(LOST) from error
            if isinstance(error, OSError):
                raise task.explain(error) from error
            raise
        runner.publish(state="finished")


@functools.lru_cache(maxsize=1)
def _announce(link: str) -> None:
    note(f"Dashboard: {link} (this job: {link.removesuffix('/status')}/hmt)")


def _disconnect(client: distributed.Client) -> None:
    with contextlib.suppress(TimeoutError, OSError):
        client.close(timeout=3)
