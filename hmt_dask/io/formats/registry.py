"""The formats that can be read. Each has a module with the functions `header` and `pixels`."""

import os

from .header import Format

ZARR = Format("zarrs", "Zarr", in_place=True)
PICTURES = Format("pictures", "PNG, JPEG or BMP", (".png", ".jpg", ".jpeg", ".bmp"))
TIFF = Format("tiff", "TIFF", (".tif", ".tiff", ".btf", ".tf8"))
HDF5 = Format("hdf5", "HDF5", (".h5", ".hdf5", ".hdf"))
FLAT = Format("flat", "MRC or .npy", (".npy", ".mrc", ".mrcs", ".rec", ".st", ".map"))
BSDS = Format("bsds", "BSDS .mat", (".mat",))
MEMORY = Format("memory", "array")
"""Stands for an array in the caller's process. It has no module."""

FORMATS = (ZARR, PICTURES, TIFF, HDF5, FLAT, BSDS)
SUFFIXES = {suffix: format for format in FORMATS for suffix in format.suffixes}


def format_of(url: str) -> Format | None:
    """Judge a file by its name."""
    return SUFFIXES.get(os.path.splitext(url)[1].lower())
