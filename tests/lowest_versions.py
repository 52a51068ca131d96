"""What `.ci/lowest` runs: the whole job on a cluster, from HDF5, TIFF and Zarr."""

import h5py
import tifffile

import hmt_dask as hmt

images, truth = hmt.synthetic_stack(6, 96)
with h5py.File("raw.h5", "w") as file:
    file.create_dataset("raw", data=images, compression="gzip")
tifffile.imwrite("truth.tif", truth, photometric="minisblack", compression="lzw")
model = hmt.train("raw.h5", "truth.tif", slices=":3", detector="filters", trees=20, workers=1)
raw = hmt.convert("raw.h5", "raw.zarr", workers=0)
starter = {"model": "neurons", "three_d": True, "scale": 4}  # it knows much wider membranes
for name, options in (("own", {"model": model}), ("starter", starter)):
    result = hmt.segment(raw, f"{name}.zarr", tile=64, workers=0, **options)
    scores = hmt.evaluate(hmt.export(result, f"{name}.tif")[0], "truth.tif", workers=0)
    assert scores.rand_error < 0.4, scores
print("The lowest versions train, segment and score.")
