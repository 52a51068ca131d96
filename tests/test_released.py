"""What releases stored, and how they were called, must keep working.

`frozen/` holds files that they wrote from generated data. Never write them again.
"""

import dataclasses
import inspect
import json
import shutil

import fsspec
import numpy as np
import pytest

import hmt_dask as hmt
from hmt_dask.metrics.scores import Best

from .helpers import ROOT, require_module, snapshot, stack, vi

FROZEN = ROOT / "tests" / "frozen"
LABELS = np.load(FROZEN / "labels-1.npz")
LABELS_2 = np.load(FROZEN / "labels-2.npz")
ROUNDING = 0.005
"""The VI by which another CPU's rounding may change labels."""

HOME = "memory://frozen"
IMAGES, TRUTH = f"{HOME}/images.npy", f"{HOME}/truth.npy"
TRAININGS = {
    "unet": {"slices": ":3", "detector": "unet", "detector_steps": 150, "folds": 1},
    "volume": {"three_d": True, "voxel_size": "40,4,4", "detector": "filters"},
    "isotropic": {"three_d": True, "voxel_size": "4,4,4", "detector": "filters"},
}
SEGMENTINGS = {
    "tiled": {"model": f"{HOME}/unet-1.hmt", "tile": 64, "slices": "4:6"},
    "volume": {
        "model": f"{HOME}/volume-1.hmt",
        "tile": "4,96,64",
        "three_d": True,
        "voxel_size": "40,4,4",
    },
}


@pytest.fixture
def home():
    """The frozen files, at the URL where they were written. Gives a function that reads
    them all.
    """
    system = fsspec.filesystem("memory")
    for name, data in snapshot(FROZEN).items():
        system.pipe_file(f"/frozen/{name}", data)
    yield lambda: system.cat(system.find("/frozen"))
    system.rm("/frozen", recursive=True)


@pytest.mark.parametrize("name", ["filters", "paper", "unet", "em", "photo"])
def test_models_segment_an_image_as_they_did(name):
    model = name if name in ("em", "photo") else FROZEN / f"{name}-1.hmt"
    found = hmt.segment_image(LABELS["image"], model)
    assert vi(found.labels, LABELS[name][0]) < ROUNDING
    assert vi(found.cut(0.2), LABELS[name][1]) < ROUNDING


@pytest.mark.parametrize("name", SEGMENTINGS)
def test_models_segment_in_blocks_as_they_did(home, name):
    result = hmt.segment(IMAGES, workers=0, **SEGMENTINGS[name])
    assert vi(stack(result), LABELS[name]) < ROUNDING
    assert vi(stack(result, threshold=0.05), LABELS[f"{name}_cut"]) < ROUNDING


def test_an_isotropic_model_segments_as_it_did(home):
    result = hmt.segment(IMAGES, model=f"{HOME}/isotropic-1.hmt", three_d=True, workers=0)
    assert vi(stack(result), LABELS["isotropic"]) < ROUNDING


@pytest.mark.parametrize("name", SEGMENTINGS)
def test_results_in_blocks_open_whole(name):
    result = hmt.Result(FROZEN / f"{name}-1.zarr")
    np.testing.assert_array_equal(stack(result), LABELS[name])
    np.testing.assert_array_equal(stack(result, threshold=0.05), LABELS[f"{name}_cut"])


def test_a_plain_result_and_converted_images_open_whole():
    wanted, result = np.load(FROZEN / "expected-1.npz"), hmt.Result(FROZEN / "result-1.zarr")
    for layer in ("segmentation", "contours", "boundaries", "superpixels"):
        np.testing.assert_array_equal(stack(result, layer=layer), wanted[layer])
    np.testing.assert_array_equal(stack(result, threshold=0.2), wanted["cut"])
    assert hmt.info(result)["Voxel size"] == "40 x 4 x 4 nm"
    assert hmt.info(FROZEN / "images-1.zarr")["Read as"] == "a stack of 2 slices of 64 x 64"


def test_a_model_that_sees_neighbouring_slices_segments_as_it_did():
    given = {"model": FROZEN / "stack-2.hmt", "three_d": True, "workers": 0}
    assert vi(stack(hmt.segment(FROZEN / "images.npy", **given)), LABELS_2["stack"]) < ROUNDING


def test_a_model_on_a_backbone_segments_as_it_did():
    require_module("onnx", "safetensors", "huggingface_hub")
    image, model = np.load(FROZEN / "images.npy")[5], FROZEN / "backbone-2.hmt"
    found = hmt.segment_image(image, model, backbone=FROZEN / "backbone")
    assert vi(found.labels, LABELS_2["backbone"]) < ROUNDING


def test_an_edited_result_opens_whole_and_its_edits_can_be_undone(tmp_path):
    result = hmt.Result(shutil.copytree(FROZEN / "edited-2.zarr", tmp_path / "r.zarr"))
    np.testing.assert_array_equal(stack(result), LABELS_2["edited"])
    np.testing.assert_array_equal(stack(result, threshold=0.9), LABELS_2["edited_cut"])
    assert hmt.info(result)["Edits"] == "1 joined, 1 separated, 1 skipped"
    with hmt.proofread(result) as work:
        for _ in range(3):
            work.undo()
    np.testing.assert_array_equal(stack(result), stack(hmt.Result(FROZEN / "result-1.zarr")))


def test_the_same_calls_find_their_outputs_up_to_date(home, capsys):
    before = home()
    for name, options in TRAININGS.items():
        hmt.train(IMAGES, TRUTH, out=f"{HOME}/{name}-1.hmt", trees=15, iterations=1, **options)
    for name, options in SEGMENTINGS.items():
        hmt.segment(IMAGES, f"{HOME}/{name}-1.zarr", **options)
    hmt.convert(IMAGES, f"{HOME}/copy-1.zarr", slices=":1")
    assert capsys.readouterr().err.count("is up to date") == 6
    assert home() == before


def test_released_names_and_parameters_are_still_there():
    """Names and parameters may be added to this list, but none may leave it."""
    for name, parameters in json.loads((FROZEN / "api.json").read_text()).items():
        found = hmt
        for part in name.split("."):
            found = getattr(found, part)
        if parameters:
            assert [p for p in inspect.signature(found).parameters if p in parameters] == parameters


def test_released_fields_and_keywords_are_still_there():
    released = json.loads((FROZEN / "fields.json").read_text())
    for kind in (hmt.Scores, Best, hmt.Segmentation, hmt.MergeTree):
        assert set(released[kind.__name__]) <= {field.name for field in dataclasses.fields(kind)}
    reading = released["Hints"]
    changing = ["iterations", "inference", "linkage", "water_level", "detector_views"]
    for function, keywords in [
        (hmt.train, reading + released["Options"]),
        (hmt.segment, reading + changing),
        (hmt.segment_image, reading + changing),
        (hmt.evaluate, reading),
        (hmt.report, reading),
    ]:
        assert set(keywords) <= set(inspect.signature(function).parameters)
