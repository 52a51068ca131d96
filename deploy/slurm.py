"""Run an hmt command on workers that Slurm provides. Needs dask-jobqueue.

python deploy/slurm.py --interface ib0 --jobs 10 -- segment raw.zarr --model m.hmt --out r.zarr
"""

import argparse
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster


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
    cluster = SLURMCluster(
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
        patient = {"DASK_HMT__WORKER_TIMEOUT": "48h"} | dict(os.environ)
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address], env=patient)


if __name__ == "__main__":
    raise SystemExit(main())
