"""Writers of a stack at 40 x 4 x 5 nm, as other tools store one. Each gives the source's path."""

import json
import shutil
import struct

import h5py
import hdf5plugin
import mrcfile
import nibabel
import nrrd
import numpy as np
import tensorstore
import tifffile
import zarr


def _tensorstore(path, data, **spec):
    store = tensorstore.open(spec | {"kvstore": f"file://{path}/"}, create=True).result()
    store[...] = data


def n5(folder, data, attributes=None, name="a.n5/raw"):
    meta = {"dimensions": data.T.shape, "blockSize": [16, 16, 4], "dataType": data.dtype.name}
    meta |= {"compression": {"type": "gzip"}}
    _tensorstore(folder / name, data.T, driver="n5", metadata=meta | (attributes or {}))
    (folder / "a.n5/attributes.json").write_text('{"n5": "2.0.0"}')
    return folder / name


def n5_pyramid(folder, data):
    n5(folder, data, {"downsamplingFactors": [2, 2, 1]}, "a.n5/raw/s0")
    size = {"pixelResolution": {"dimensions": [0.0025, 0.002, 0.04], "unit": "um"}}
    (folder / "a.n5/raw/attributes.json").write_text(json.dumps(size))
    return folder / "a.n5/raw"


def precomputed(folder, data, **more):
    scale = {
        "size": data.T.shape,
        "resolution": [5, 4, 40],
        "chunk_size": [16, 16, 4],
        "encoding": "raw",
    }
    volume = {"type": "image", "data_type": data.dtype.name, "num_channels": 1}
    spec = {"multiscale_metadata": volume, "scale_metadata": scale | more}
    _tensorstore(folder / "volume", data.T[..., None], driver="neuroglancer_precomputed", **spec)
    return folder / "volume"


SHARDING = {
    "@type": "neuroglancer_uint64_sharded_v1",
    **{"preshift_bits": 1, "minishard_bits": 1, "shard_bits": 1, "hash": "identity"},
}


def nrrd_file(folder, data):
    meta = {
        "space dimension": 3,
        "space directions": np.diag([5, 4, 40.0]),
        "space units": ["nm"] * 3,
    }
    nrrd.write(str(folder / "a.nrrd"), data, meta, index_order="C")
    return folder / "a.nrrd"


def nifti(name):
    def write(folder, data):
        image = nibabel.Nifti1Image(data.T, np.diag([0.005, 0.004, 0.04, 1]))
        image.header.set_xyzt_units("micron")
        image.to_filename(folder / name)
        return folder / name

    return write


def _dm_tags(tags, wide):
    """Encode a group of Gatan tags: a dict or a list of groups, arrays and numbers."""
    word, codes = (
        ">Q" if wide else ">I",
        {"int32": 3, "uint16": 4, "uint32": 5, "float32": 6, "uint8": 10},
    )
    entries = tags.items() if isinstance(tags, dict) else [("", value) for value in tags]
    out = b"\0\0" + struct.pack(word, len(entries))
    for name, value in entries:
        if is_group := isinstance(value, dict | list):
            body = _dm_tags(value, wide)
        else:
            info = (
                [20, codes[value.dtype.name], value.size]
                if value.ndim
                else [codes[value.dtype.name]]
            )
            body = (
                b"%%%%"
                + b"".join(struct.pack(word, n) for n in (len(info), *info))
                + value.tobytes()
            )
        out += struct.pack(">BH", 20 if is_group else 21, len(name)) + name.encode()
        out += (struct.pack(word, len(body)) if wide else b"") + body
    return out


def gatan(version):
    def write(folder, data):
        units = np.frombuffer("nm".encode("utf-16-le"), np.uint16)
        sizes = [
            {"Origin": np.float32(0), "Scale": np.float32(size), "Units": units}
            for size in (5, 4, 40)
        ]
        image = {
            "Calibrations": {"Dimension": sizes},
            "Data": data.ravel(),
            "DataType": np.uint32(6),
        }
        image |= {
            "Dimensions": [np.uint32(side) for side in data.T.shape],
            "PixelDepth": np.uint32(1),
        }
        body = _dm_tags({"ImageList": [{"ImageData": image}]}, version == 4)
        start = struct.pack(">IQI" if version == 4 else ">III", version, len(body), 1)
        (folder / f"a.dm{version}").write_bytes(start + body + bytes(8))
        return folder / f"a.dm{version}"

    return write


def zarr_xyz(**options):
    def write(folder, data):
        zarr.create_array(folder / "a.zarr", data=data.T.copy(), **options)
        return folder / "a.zarr"

    return write


def hdf5_xyz(folder, data):
    with h5py.File(folder / "a.h5", "w") as file:
        tags = json.dumps({"axes": [{"key": axis} for axis in "xyz"]})
        file.create_dataset("raw", data=data.T).attrs.update(resolution=[5, 4, 40], axistags=tags)
    return folder / "a.h5"


def tiff_units(folder, data):
    meta = {"axes": "ZYX", "unit": "nm", "yunit": "um", "spacing": 40}
    tifffile.imwrite(folder / "a.tif", data, imagej=True, resolution=(1 / 5, 250), metadata=meta)
    return folder / "a.tif"


def tiff_angstroms(folder, data):
    meta = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (400, 40, 50), strict=True)}
    meta |= {f"{key}Unit": "\u00c5" for key in meta}
    tifffile.imwrite(folder / "a.ome.tif", data, metadata={"axes": "ZYX", **meta})
    return folder / "a.ome.tif"


def ome(path, data, axes="zyx", scale=(40, 4, 5), shift=None, unit="nanometer", level="0"):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array(level, data=data)
    steps = [{"type": "scale", "scale": list(scale)}]
    if shift:
        steps.append({"type": "translation", "translation": list(shift)})
    named = [
        {"name": a, "type": "time"} if a == "t" else {"name": a, "type": "space", "unit": unit}
        for a in axes
    ]
    datasets = [{"path": level, "coordinateTransformations": steps}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": named, "datasets": datasets}]
    return path


def mrc_xzy(folder, data):
    with mrcfile.new(folder / "a.ali", data.transpose(1, 0, 2).copy()) as file:
        header = file.header
        header.mapr, header.maps, header.my, header.mz = 3, 2, data.shape[1], data.shape[0]
        file.voxel_size = (50, 40, 400)
    return folder / "a.ali"


def zipped(with_folder):
    def write(folder, data):
        ome(folder / "source/a.zarr", data)
        root = (folder / "source", "a.zarr") if with_folder else (folder / "source/a.zarr",)
        shutil.make_archive(folder / "a.zarr", "zip", *root)
        shutil.rmtree(folder / "source")
        return folder / "a.zarr.zip"

    return write


def npz(folder, data):
    np.savez_compressed(folder / "a.npz", data)
    return folder / "a.npz"


def npz_by_name(folder, data):
    np.savez(folder / "a.npz", labels=data // 2, raw=data)
    return folder / "a.npz:/raw"


def hdf5_blosc(folder, data):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("em/raw", data=data, **hdf5plugin.Blosc())
    return folder / "a.h5/em/raw"


COSEM = {"axes": ["z", "y", "x"], "scale": [40, 4, 5], "units": ["nm"] * 3, "translate": [0, 0, 0]}
WITH_VOXEL = {
    "n5": lambda folder, data: n5(folder, data, {"resolution": [5, 4, 40]}),
    "n5, a transform": lambda folder, data: n5(folder, data, {"transform": COSEM}).parent,
    "n5, a pyramid": n5_pyramid,
    "precomputed": precomputed,
    "precomputed, a scale": lambda folder, data: precomputed(folder, data, key="fine") / "fine",
    "precomputed, sharded": lambda folder, data: precomputed(
        folder, data, sharding=SHARDING, voxel_offset=[7, -8, 9]
    ),
    "nrrd": nrrd_file,
    "nifti": nifti("a.nii"),
    "nifti, compressed": nifti("a.nii.gz"),
    "dm3": gatan(3),
    "dm4": gatan(4),
    "zarr, xyz": zarr_xyz(dimension_names=list("xyz"), attributes={"resolution": [5, 4, 40]}),
    "zarr, funlib": zarr_xyz(
        attributes={"axis_names": list("xyz"), "voxel_size": [5, 4, 40], "units": ["nm"] * 3}
    ),
    "hdf5, xyz": hdf5_xyz,
    "imagej, a unit per axis": tiff_units,
    "ome-tiff, angstroms": tiff_angstroms,
    "ome-zarr, a nested level": lambda folder, data: (
        ome(folder / "a.zarr", data, level="s0/image") / "s0/image"
    ),
    "ome-zarr, metres": lambda folder, data: ome(
        folder / "a.zarr", data, scale=(4e-8, 4e-9, 5e-9), unit="meter"
    ),
    "mrc, xzy": mrc_xzy,
    "zarr, zipped": zipped(False),
    "zarr, zipped with its folder": zipped(True),
}
OTHERS = {"npz": npz, "npz, by name": npz_by_name, "hdf5, blosc": hdf5_blosc}
