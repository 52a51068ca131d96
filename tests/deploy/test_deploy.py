"""Validate the manifests, then run their containers' commands as local processes."""

import importlib.metadata
import os
import re
import shutil
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import dask.utils
import numpy as np
import pytest
import yaml
from distributed import Client
from PIL import Image

import hmt_dask as hmt

from ..helpers import ROOT, require, require_module, stack, until

VARIANTS = ["volume", "s3", "operator"]
BIN = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def render(variant):
    require(shutil.which("kubectl"), "kubectl")
    text = subprocess.check_output(["kubectl", "kustomize", ROOT / "deploy/kubernetes" / variant])
    return list(yaml.safe_load_all(text))


def pods(objects):
    found = [o["spec"]["template"]["spec"] for o in objects if o["kind"] in ("Deployment", "Job")]
    found += [
        part["spec"] for o in objects if o["kind"] == "DaskCluster" for part in o["spec"].values()
    ]
    return {pod["containers"][0]["name"]: pod for pod in found}


def closed(schema):
    """Forbid unknown keys wherever a schema lists the known ones."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


def validate(manifest):
    require_module("kubernetes_validate", "dask_kubernetes")
    import jsonschema
    import kubernetes_validate

    if not manifest["apiVersion"].startswith("kubernetes.dask.org"):
        kubernetes_validate.validate(manifest, "1.32", strict=True)
        return
    name = f"crds/{manifest['kind'].lower()}.yaml"
    (path,) = [f for f in importlib.metadata.files("dask-kubernetes") if str(f).endswith(name)]
    schema = yaml.safe_load(path.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    jsonschema.validate(manifest["spec"], closed(schema["properties"]["spec"]))


@pytest.mark.parametrize("variant", VARIANTS)
def test_manifests_are_strictly_valid_and_restricted(variant):
    objects = render(variant)
    for manifest in objects:
        validate(manifest)
        if "spec" in manifest:
            with pytest.raises(Exception, match="misspelt"):
                validate(manifest | {"spec": manifest["spec"] | {"misspelt": 1}})
    assert "NetworkPolicy" in [manifest["kind"] for manifest in objects]
    assert sorted(pods(objects)) == ["job", "jupyter", "scheduler", "worker"]
    for pod in pods(objects).values():
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["resources"]["requests"] == container["resources"]["limits"]
        assert container["image"] == f"hmt-dask:{hmt.__version__}"


class Here:
    """Turns a container's addresses and paths into ones on loopback and in a test's folder."""

    def __init__(self, folder, em):
        self.data, self.ports = folder / "data", {}
        (self.data / "images").mkdir(parents=True)
        for z in range(2):
            Image.fromarray(em.images[z]).save(self.data / f"images/{z}.png")
        for port in ("8786", "8787", "8790", "8888"):
            with socket.create_server(("127.0.0.1", 0)) as free:
                self.ports[port] = str(free.getsockname()[1])

    def __call__(self, text):
        names = self.ports | {
            "0.0.0.0": "127.0.0.1",
            "//hmt-scheduler": "//127.0.0.1",
            "//scheduler": "//127.0.0.1",
        }
        names |= {"/data": str(self.data), "/tmp": str(self.data.parent)}
        return re.sub("|".join(map(re.escape, names)), lambda match: names[match[0]], str(text))

    def status(self, port, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return opener.open(f"http://127.0.0.1:{self(port)}{path}", timeout=20).status
        except OSError as error:
            return getattr(error, "code", None)

    def check(self, em, out=None):
        wanted = hmt.segment(self.data / "images", model="em", workers=0)
        np.testing.assert_array_equal(
            stack(hmt.Result(out or self.data / "result.zarr")), stack(wanted)
        )


def environment(container, here):
    found = {"DASK_WORKER_NAME": "w", "DASK_SCHEDULER_ADDRESS": here("tcp://hmt-scheduler:8786")}
    found = found if "$(DASK_WORKER_NAME)" in container["args"] else {}  # the operator sets these
    for entry in container.get("env", []):
        (kind,) = entry.get("valueFrom", ["value"])
        found[entry["name"]] = {
            "value": here(entry.get("value")),
            "fieldRef": "127.0.0.1",
            "secretKeyRef": "a-token",
            "resourceFieldRef": str(
                dask.utils.parse_bytes(container["resources"]["limits"]["memory"])
            ),
        }[kind]
    return found


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_job_runs_through_the_containers_commands(variant, em, processes, tmp_path, request):
    require_module("jupyterlab")
    containers = {name: pod["containers"][0] for name, pod in pods(render(variant)).items()}
    here, started = Here(tmp_path, em), {}
    if variant == "s3":
        request.getfixturevalue("s3").fs.put(
            str(here.data / "images"), "bucket/images", recursive=True
        )
        assert containers["worker"]["envFrom"] == containers["job"]["envFrom"]
    for name, container in containers.items():
        env = environment(container, here)
        words = [
            re.sub(r"\$\((\w+)\)", lambda m, env=env: env[m[1]], here(w))
            for w in container["command"] + container["args"]
        ]
        words += ["--allow-root"] * (name == "jupyter" and os.geteuid() == 0)
        started[name] = processes.start(
            *words, env=env | BIN | {"JUPYTER_RUNTIME_DIR": str(tmp_path)}
        )
    assert started["job"].wait(300) == 0, started["job"].log()
    here.check(em, "s3://bucket/result.zarr" if variant == "s3" else None)
    for container in containers.values():
        ports = {port["name"]: port["containerPort"] for port in container.get("ports", [])}
        for probe in (
            container[k]["httpGet"] for k in ("readinessProbe", "livenessProbe") if ports
        ):
            until(
                lambda ports=ports, probe=probe: (
                    here.status(ports[probe["port"]], probe["path"]) == 200
                )
            )
    assert here.status(8787, "/hmt/status.json") == 200
    assert [here.status(8888, f"/api/contents{token}") for token in ("", "?token=a-token")] == [
        403,
        200,
    ]
    with Client(here("tcp://hmt-scheduler:8786")) as client:
        assert [w["memory_limit"] for w in client.scheduler_info()["workers"].values()] == [3 << 30]


def test_a_job_runs_through_the_compose_files_commands(em, processes, tmp_path):
    services, here = (
        yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"],
        Here(tmp_path, em),
    )
    assert all(
        port.startswith("127.0.0.1:") for s in services.values() for port in s.get("ports", [])
    )
    for service in services.values():
        words = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", here(word)) for word in service["command"]]
        job = processes.start(*words, env=BIN | {"DASK_HMT__WORKER_TIMEOUT": "2m"})
    assert job.wait(300) == 0, job.log()
    here.check(em)


def test_a_job_runs_through_the_slurm_script(em, processes, tmp_path):
    require_module("dask_jobqueue")
    here = Here(tmp_path, em)
    stand_ins = {
        "sbatch": 'cp "$1" job; bash job >job.log 2>&1 & echo Submitted batch job $!',
        "scancel": "true",
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    run = processes.start(
        *(
            sys.executable,
            ROOT / "deploy/slurm.py",
            "--interface",
            "lo",
            "--jobs",
            1,
            "--cores",
            1,
            "--",
        ),
        *("segment", here("/data/images"), "--model", "em", "--out", here("/data/result.zarr")),
        env={"PATH": f"{tmp_path}{os.pathsep}{BIN['PATH']}"},
    )
    assert run.wait(300) == 0, run.log()
    here.check(em)
    assert "tls://" in next(processes.folder.glob("*/job")).read_text()
    assert not list(processes.folder.glob("*/.hmt-keys-*"))
