"""Run an hmt command on workers that Slurm provides. Needs dask-jobqueue and cryptography.

python deploy/slurm.py --interface ib0 --jobs 10 -- segment raw.zarr --model m.hmt --out r.zarr
"""

import argparse
import os
import subprocess
import sys
import tempfile

from dask_jobqueue import SLURMCluster
from distributed.security import Security


def write_keys(folder: str) -> tuple[Security, dict[str, str]]:
    """Make a certificate for this run alone, and the settings by which hmt finds it."""
    made, paths = Security.temporary(), {}
    for name, text in (("cert", made.tls_client_cert), ("key", made.tls_client_key)):
        paths[name] = os.path.join(folder, f"{name}.pem")
        with open(paths[name], "x") as file:
            file.write(text)
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{name}": path for role in roles for name, path in paths.items()}
    settings = {
        "CA_FILE": paths["cert"],
        "CLIENT__CERT": paths["cert"],
        "CLIENT__KEY": paths["key"],
    }
    environment = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": path for name, path in settings.items()}
    environment["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    return Security(require_encryption=True, tls_ca_file=paths["cert"], **files), environment


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--interface", required=True, help="the network that all nodes share")
    parser.add_argument("--jobs", type=int, default=4, help="most Slurm jobs at a time")
    parser.add_argument("--cores", type=int, default=16, help="per job; each is one worker")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("command", nargs="+", help="the arguments of hmt, after --")
    given = parser.parse_args()
    # Only its owner can enter this folder. It lies in the current one, which all nodes must see.
    with tempfile.TemporaryDirectory(prefix=".hmt-keys-", dir=os.getcwd()) as folder:
        return run(given, *write_keys(folder))


def run(given: argparse.Namespace, security: Security, environment: dict[str, str]) -> int:
    cluster = SLURMCluster(
        security=security,
        protocol="tls://",
        cores=given.cores,
        processes=given.cores,
        memory=f"{3 * given.cores}GiB",
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        interface=given.interface,
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard_address": "127.0.0.1:0", "preload": ["hmt_dask.dashboard"]},
    )
    with cluster:
        cluster.adapt(minimum_jobs=1, maximum_jobs=given.jobs)  # which replaces jobs that time out
        command = [sys.executable, "-m", "hmt_dask", *given.command]
        patient = {"DASK_HMT__WORKER_TIMEOUT": "48h"} | dict(os.environ) | environment
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address], env=patient)


if __name__ == "__main__":
    raise SystemExit(main())
