"""One clean stack, saved in every form, must read back the same."""

import functools
import json
import logging
import struct
import zlib

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import hmt_dask as hmt
from hmt_dask.io.plane import opaque
from hmt_dask.io.source import open_source

from . import lab_files

CLEAN = np.random.default_rng(0).integers(0, 256, (6, 40, 52), dtype=np.uint8)
GREY = {"photometric": "minisblack"}
VOXEL = (40.0, 4.0, 5.0)


def read(given, **options):
    planes = open_source(given, **options).planes
    return np.stack([opaque(plane, plane.read()) for plane in planes])


def tiff(data=CLEAN, **options):
    def write(folder):
        tifffile.imwrite(folder / "a.tif", data, **options)
        return folder / "a.tif"

    return write


def pictures(suffix, change=lambda image: image):
    def write(folder):
        for z, plane in enumerate(CLEAN):
            change(Image.fromarray(plane)).save(folder / f"slice é [{5 * z}].{suffix}")
        for litter in ("Thumbs.db", ".DS_Store", "._slice 1.tif", "notes.txt"):
            (folder / litter).write_text("litter")
        return folder

    return write


def page_by_page(folder):
    for plane in CLEAN:
        tifffile.imwrite(folder / "a.tif", plane, append=True)
    return folder / "a.tif"


def pillow_pages(folder, **options):
    first, *others = map(Image.fromarray, CLEAN)
    first.save(folder / "a.tif", save_all=True, append_images=others, **options)
    return folder / "a.tif"


def plain_zarr(data=CLEAN, **options):
    def write(folder):
        zarr.create_array(folder / "a.zarr", data=data, **options)
        return folder / "a.zarr"

    return write


def ome_zarr(version):
    def write(folder):
        axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
        for path, data in (("a.zarr", CLEAN), ("a.zarr/labels/cells", CLEAN // 2)):
            group = zarr.open_group(
                folder / path, mode="a", zarr_format=2 if version == "0.4" else 3
            )
            datasets = []
            for name, step in (("fine", 1), ("coarse", 2)):
                group.create_array(name, data=data[None, None, :, ::step, ::step])
                scale = {"type": "scale", "scale": [1, 1, 0.04, 0.004 * step, 0.005 * step]}
                datasets.append({"path": name, "coordinateTransformations": [scale]})
            meta = {"multiscales": [{"axes": axes, "datasets": datasets}]}
            group.attrs.update(meta if version == "0.4" else {"ome": meta})
        listing = {"labels": ["cells"]}
        labels = zarr.open_group(
            folder / "a.zarr/labels", mode="a", zarr_format=2 if version == "0.4" else 3
        )
        labels.attrs.update(listing if version == "0.4" else {"ome": listing})
        return folder / "a.zarr"

    return write


def cremi(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("volumes/raw", data=CLEAN, chunks=(4, 16, 16), compression="lzf")
        file["volumes/raw"].attrs["resolution"] = VOXEL
        file["volumes/labels/neuron_ids"] = CLEAN.astype(np.uint64)
    return folder / "a.h5"


def mrc(folder):
    with mrcfile.new(folder / "a.mrc", CLEAN) as file:
        file.voxel_size = tuple(10 * side for side in VOXEL[::-1])
    return folder / "a.mrc"


def imod_bytes(folder):
    mrcfile.new(folder / "a.mrc", CLEAN.view(np.int8)).close()
    with open(folder / "a.mrc", "r+b") as file:
        file.seek(152)
        file.write(struct.pack("<2i", 1146047817, 0))
    return folder / "a.mrc"


def npy(data):
    def write(folder):
        np.save(folder / "a.npy", data)
        return folder / "a.npy"

    return write


OME = {f"PhysicalSize{a}": v / 1000 for a, v in zip("ZYX", VOXEL, strict=True)} | {"axes": "ZYX"}
IMAGEJ = {"axes": "ZYX", "unit": "nm", "spacing": 40}
WITH_VOXEL = {
    "imagej": tiff(imagej=True, resolution=(1 / 5, 1 / 4), metadata=IMAGEJ),
    "ome-tiff": tiff(ome=True, metadata=OME),
    "ome-zarr 0.4": ome_zarr("0.4"),
    "ome-zarr 0.5": ome_zarr("0.5"),
    "cremi": cremi,
    "mrc": mrc,
    **{name: functools.partial(write, data=CLEAN) for name, write in lab_files.WITH_VOXEL.items()},
}
FORMS = WITH_VOXEL | {
    **{name: functools.partial(write, data=CLEAN) for name, write in lab_files.OTHERS.items()},
    "tiff": tiff(),
    "bigtiff, tiled, lzw": tiff(bigtiff=True, tile=(16, 16), compression="lzw"),
    "big-endian": tiff(CLEAN.astype(np.uint16), byteorder=">"),
    "miniswhite": tiff(255 - CLEAN, photometric="miniswhite"),
    "imagej with one page entry": tiff(imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "imagej without axes": tiff(imagej=True),
    "grey as rgb": tiff(np.stack([CLEAN] * 3, -1), photometric="rgb"),
    "page by page": page_by_page,
    "pillow pages": pillow_pages,
    "pillow pages, lzw": lambda folder: pillow_pages(folder, compression="tiff_lzw"),
    "png": pictures("png"),
    "png, rgba": pictures("png", lambda image: image.convert("RGBA")),
    "png, grey and alpha": pictures("png", lambda image: image.convert("LA")),
    "png, palette": pictures(
        "png", lambda image: image.convert("P").remap_palette(list(range(255, -1, -1)))
    ),
    "png, 16 bits": pictures("png", lambda image: image.convert("I;16")),
    "bmp": pictures("bmp"),
    "TIF": pictures("TIF"),
    "zarr 2": plain_zarr(zarr_format=2, chunks=(4, 16, 16)),
    "zarr 3, sharded": plain_zarr(chunks=(2, 8, 13), shards=(4, 16, 26)),
    "zarr, named axes": plain_zarr(CLEAN.transpose(2, 0, 1), dimension_names=("x", "z", "y")),
    "imod bytes": imod_bytes,
    "npy, singleton axes": npy(CLEAN[None, :, None, :, :, None]),
    "npy, fortran, big-endian": npy(np.asfortranarray(CLEAN.astype(">f4"))),
    "npy, float16": npy(CLEAN.astype(np.float16)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_stack(form, tmp_path):
    path = FORMS[form](tmp_path)
    np.testing.assert_array_equal(read(path), CLEAN[:, None])
    source = open_source(path)
    np.testing.assert_array_equal(
        source.planes[3].read(slice(7, 30), slice(20, 99))[0], CLEAN[3, 7:30, 20:]
    )
    assert source.header.scale.voxel_in_nm == (VOXEL if form in WITH_VOXEL else None)


@pytest.mark.slow
def test_every_form_reads_from_s3(s3, tmp_path):
    for i, write in enumerate(FORMS.values()):
        (folder := tmp_path / str(i)).mkdir()
        path = write(folder)
        for file in filter(lambda p: p.is_file(), folder.rglob("*")):
            s3.fs.pipe_file(f"bucket/{file.relative_to(tmp_path)}", file.read_bytes())
        plane = open_source(f"{s3.url}/{path.relative_to(tmp_path)}").planes[4]
        np.testing.assert_array_equal(plane.read()[0], CLEAN[4])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_levels_and_labels_of_ome_zarr(version, tmp_path):
    path = ome_zarr(version)(tmp_path)
    np.testing.assert_array_equal(read(path, labels=True)[:, 0], CLEAN // 2)
    assert open_source(path / "coarse").header.scale.voxel_in_nm == (40, 8, 10)


def test_a_chunk_that_spans_slices_is_decoded_once(tmp_path, monkeypatch):
    path, fetched, get = plain_zarr(chunks=(3, 40, 52))(tmp_path), [], zarr.storage.LocalStore.get

    async def counted(self, key, *arguments, **options):
        fetched.extend([key] * (key.startswith("c/") and self.root == path))
        return await get(self, key, *arguments, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    hmt.segment(path, workers=0)
    assert fetched == ["c/0/0/0", "c/1/0/0"]


def test_16_bit_colour_png_keeps_its_bits(tmp_path):
    data = np.moveaxis(CLEAN[:3], 0, -1).astype(np.uint16) + 1000
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(data)))
    np.testing.assert_array_equal(read(tmp_path / "a.png")[0], np.moveaxis(data, -1, 0))


@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_photos_and_their_labels_are_turned_upright_alike(tmp_path, suffix):
    exif, image = Image.Exif(), np.zeros((16, 32), np.uint8)
    exif[0x0112], image[:8] = 6, 255
    Image.fromarray(image).save(tmp_path / f"a.{suffix}", exif=exif)
    np.testing.assert_array_equal(
        read(tmp_path / f"a.{suffix}")[0, 0] > 127, np.rot90(image, -1) > 0
    )


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("write", [npy, tiff, plain_zarr])
def test_three_or_four_unnamed_planes_need_axes(tmp_path, count, write):
    path = write(CLEAN[:count])(tmp_path)
    with pytest.raises(hmt.InputError, match=rf"{path.name} has shape \({count}, 40, 52\).*axes="):
        open_source(path)
    assert read(path, axes="zyx").shape == (count, 1, 40, 52)
    assert open_source(path, axes="cyx").planes[0].read().shape == (count, 40, 52)


def test_metadata_settles_short_stacks_and_channel_order(tmp_path):
    assert read(tiff(CLEAN[:3], **GREY)(tmp_path)).shape == (3, 1, 40, 52)
    colour = CLEAN.reshape(2, 3, 40, 52)
    np.testing.assert_array_equal(
        read(tiff(colour, imagej=True, metadata={"axes": "ZCYX"})(tmp_path)), colour
    )
    np.testing.assert_array_equal(read(npy(np.moveaxis(CLEAN[:3], 0, -1))(tmp_path)), colour[:1])


def test_a_missing_thickness_is_not_invented(tmp_path):
    flat = {key: value for key, value in OME.items() if key != "PhysicalSizeZ"}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", CLEAN, metadata=flat)
    assert open_source(path).header.scale.voxel_in_nm is None
    assert hmt.info(path)["Voxel size"] == "4 x 5 nm in a slice, whose thickness is unknown"


def test_patterns_and_datasets(tmp_path):
    (folder := tmp_path / "run [1]").mkdir()
    pictures("png")(folder)
    np.testing.assert_array_equal(read(folder / "*.png")[:, 0], CLEAN)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["x"], file["y/z"] = CLEAN // 3, CLEAN
    np.testing.assert_array_equal(read(f"{tmp_path}/b.h5:/y/z")[:, 0], CLEAN)
    with pytest.raises(hmt.InputError, match=r"several datasets.*b\.h5:/x"):
        open_source(tmp_path / "b.h5")


TRUNCATED = [
    "tiff",
    "bigtiff, tiled, lzw",
    "pillow pages",
    "pillow pages, lzw",
    "ome-tiff",
    "imagej with one page entry",
    "page by page",
    "imagej",
    "cremi",
    "mrc",
    "npy, float16",
]


@pytest.mark.parametrize("form", TRUNCATED)
def test_a_truncated_stack_is_refused_at_once(form, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root.manager, "disable", logging.CRITICAL)
    path = FORMS[form](tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(hmt.InputError, match=f"{path.name} cannot be read"):
        open_source(path)


def png_claiming(path, side):
    Image.fromarray(CLEAN[0]).save(path)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">2I", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    return path


def test_absurd_sizes_are_refused_and_real_ones_pass(tmp_path):
    assert open_source(png_claiming(tmp_path / "a.png", 20_000)).planes[0].shape == (20_000, 20_000)
    with pytest.raises(hmt.InputError, match=r"a\.png claims .* limit of 2 GiB"):
        open_source(png_claiming(tmp_path / "a.png", 900_000))
    meta = plain_zarr()(tmp_path) / "zarr.json"
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"shape": [6, 10**9, 10**9]}))
    with pytest.raises(hmt.InputError, match="over the limit of 1048576 pixels a side"):
        open_source(meta.parent)


def test_a_zarr_array_that_was_written_anew_is_read_anew(tmp_path):
    for value, chunks in ((3, (1, 8, 8)), (9, (2, 4, 4))):
        data, path = np.full((2, 8, 8), value, np.uint8), str(tmp_path / "a.zarr")
        zarr.create_array(path, data=data, chunks=chunks, dimension_names="zyx", overwrite=True)
        np.testing.assert_array_equal(open_source(path).planes[1].read(), data[1:])
