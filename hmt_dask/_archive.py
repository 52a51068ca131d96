"""Arrays and JSON in one file: a zipped Zarr group with one chunk per array."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numcodecs import Zstd

from ._arrays import Array

MAX_BYTES = 1 << 34
_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
]


class DamagedError(ValueError):
    """The bytes are not a whole archive."""


def pack(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """Equal contents give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def describe(name: str, **node: Any) -> None:
            text = json.dumps({"zarr_format": 3, **node}, sort_keys=True, allow_nan=False)
            archive.writestr(zipfile.ZipInfo(name), text)

        describe("zarr.json", node_type="group", attributes=meta)
        for name, array in sorted(arrays.items()):
            grid = {"chunk_shape": [max(side, 1) for side in array.shape]}
            describe(
                f"{name}/zarr.json",
                node_type="array",
                shape=array.shape,
                data_type=array.dtype.name,
                chunk_grid={"name": "regular", "configuration": grid},
                chunk_key_encoding={"name": "default", "configuration": {"separator": "."}},
                fill_value=array.dtype.type(0).item(),
                codecs=_CODECS,
            )
            if array.size:
                data = Zstd(1).encode(array.astype(array.dtype.newbyteorder("<")).tobytes())
                archive.writestr(zipfile.ZipInfo(f"{name}/c{'.0' * array.ndim}"), data)
    return buffer.getvalue()


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    node = json.loads(archive.read(f"{name}/zarr.json"))
    dtype = np.dtype(node["data_type"]).newbyteorder("<")
    if dtype.kind not in "buif" or math.prod(node["shape"]) * dtype.itemsize > MAX_BYTES:
        raise DamagedError(f"array {name} is not numeric, or claims over {MAX_BYTES >> 30} GiB")
    out = np.zeros(node["shape"], dtype)
    if out.size:
        Zstd().decode(archive.read(f"{name}/c{'.0' * out.ndim}"), out.reshape(-1).view(np.uint8))
    return out


def unpack(data: bytes, arrays: bool = True) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read what `pack` wrote, checking its CRCs."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > len(data):
                raise DamagedError("its entries claim more bytes than it has")
            meta = dict(json.loads(archive.read("zarr.json"))["attributes"])
            names = [n.rpartition("/")[0] for n in archive.namelist() if n.endswith("/zarr.json")]
            return meta, {name: _array(archive, name) for name in names if arrays}
    except Exception as error:  # zipfile, json and zstd each have errors of their own
        raise DamagedError(str(error)) from error
