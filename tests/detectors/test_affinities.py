"""`--affinities`, in the forms that other tools write."""

import h5py
import numpy as np
import pytest
import zarr
from scipy import ndimage

import hmt_dask as hmt
from hmt_dask.regions.maps import offset_pairs

from ..helpers import QUICK, stack, vi

NEAREST = [(-1, 0, 0), (0, -1, 0), (0, 0, -1)]
VOLUME = {"three_d": True, "voxel_size": "40,4,4", "workers": 0}


def affinities_of(truth, offsets=NEAREST):
    out = np.zeros((len(offsets), *truth.shape), np.float32)
    for values, offset in zip(out, offsets, strict=True):
        here, there = offset_pairs(truth.shape, offset)
        values[here] = truth[here] == truth[there]
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=out.shape), (0, 0, 1, 1))
    return np.round(255 * np.clip(0.15 + 0.7 * out + 0.3 * noise, 0, 1)).astype(np.uint8)


@pytest.fixture(scope="module")
def affinity_model(em):
    return hmt.train(em.images, em.truth, affinities=affinities_of(em.truth), **QUICK | VOLUME)


def test_they_segment_well_with_a_model_in_blocks_and_without_one(affinity_model):
    images, truth = hmt.synthetic_stack(6, 96, seed=9)
    for options in ({"model": affinity_model}, {"model": affinity_model, "tile": (3, 64, 64)}, {}):
        result = hmt.segment(images, affinities=affinities_of(truth), **options | VOLUME)
        assert vi(stack(result), truth) < 0.35


def test_floats_in_zarr_and_bytes_in_hdf5_give_the_same(em, affinity_model, tmp_path, cli):
    values = affinities_of(em.truth)
    zarr.create_array(
        tmp_path / "a.zarr", data=values / np.float32(255), attributes={"resolution": [40, 4, 4]}
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["vol0"] = values
    affinity_model.save(tmp_path / "m.hmt")
    wanted = stack(hmt.segment(em.images, model=affinity_model, affinities=values, **VOLUME))
    for name in ("a.zarr", "a.h5"):
        flags = [
            "--model",
            tmp_path / "m.hmt",
            "--3d",
            "--workers",
            0,
            "--out",
            tmp_path / f"r-{name}.zarr",
        ]
        assert cli("segment", em.images_file, "--affinities", tmp_path / name, *flags).status == 0
        np.testing.assert_array_equal(stack(hmt.Result(tmp_path / f"r-{name}.zarr")), wanted)


@pytest.mark.parametrize("offsets", [NEAREST[::-1], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]])
def test_the_truth_corrects_order_direction_and_polarity(em, offsets, capsys):
    values = 255 - affinities_of(em.truth, offsets)
    model = hmt.train(em.images, em.truth, affinities=values, **QUICK | VOLUME)
    assert model._segmenter.maker.detector.offsets == tuple(offsets)
    assert "is bright on boundaries" in capsys.readouterr().err
    assert (
        vi(stack(hmt.segment(em.images, model=model, affinities=values, **VOLUME)), em.truth) < 0.3
    )


def test_further_offsets_become_further_features(em, affinity_model, tmp_path, cli):
    np.save(tmp_path / "a.npy", affinities_of(em.truth, [*NEAREST, (0, -5, 0), (0, 0, -5)]))
    train = [
        "train",
        em.images_file,
        "--truth",
        em.truth_file,
        "--affinities",
        tmp_path / "a.npy",
        "--3d",
    ]
    train += [
        "--voxel-size",
        "40,4,4",
        "--trees",
        5,
        "--workers",
        0,
        "--out",
        tmp_path / "m.hmt",
        "--offsets",
    ]
    wrong = cli(*train, "-1,0,0/0,0,-1/0,-1,0/0,0,-5/0,-5,0")
    right = "-1,0,0/0,-1,0/0,0,-1/0,-5,0/0,0,-5"
    assert (wrong.status, f"Give --offsets {right}." in wrong.err) == (2, True)
    assert cli(*train, right).status == 0
    widths = [
        m._segmenter.maker.features.width
        for m in (hmt.Model.load(tmp_path / "m.hmt"), affinity_model)
    ]
    assert widths[0] == widths[1] + 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"three_d": False}, "add three_d=True"),
        ({"offsets": "0,0,1"}, "three whole numbers for each channel"),
        ({"offsets": [*NEAREST, (0, 5, 0)]}, "3 channels, for 4 offsets"),
        (
            {"affinities": np.random.default_rng(0).random((3, 8, 128, 128))},
            "does not match the truth",
        ),
        ({"boundaries": np.zeros((8, 128, 128))}, "give only one"),
    ],
)
def test_unusable_affinities(em, change, message):
    with pytest.raises(hmt.InputError, match=message):
        hmt.train(
            em.images, em.truth, **QUICK | VOLUME | {"affinities": affinities_of(em.truth)} | change
        )


def test_a_model_asks_for_its_affinities(em, affinity_model):
    for given in ({}, {"boundaries": em.maps}):
        with pytest.raises(hmt.InputError, match="add affinities=SRC"):
            hmt.segment(em.images, model=affinity_model, **given, **VOLUME)
