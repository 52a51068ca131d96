"""A new microscope: python -m benchmarks.adapting [PART ...]"""

import sys

import numpy as np
from scipy import ndimage

import hmt_dask as hmt

from . import common as c

_VNC_PIXEL = 4.6


def changed() -> None:
    """Score `em` on VNC 8:12 with finer pixels, and with reversed contrast, on the first grid."""
    raw, truths = c.em_arrays("vnc", "test")
    fine = [
        ndimage.zoom(image, 3, order=3, grid_mode=True, mode="reflect") for image in np.float32(raw)
    ]
    finer = {"voxel_size": (50, _VNC_PIXEL / 3, _VNC_PIXEL / 3)}
    cases = {
        "as it is": (raw, {}, {}),
        "a third of the pixel size": (fine, finer, {"scale": 1}),
        "reversed": (255 - raw, {}, {"contrast": "same"}),
    }

    def vi(images: list[np.ndarray], **options: object) -> float:
        step = len(images[0]) // len(raw[0])
        found = (hmt.segment_image(image, "em", **options).labels for image in images)
        return c.em_score([one[step // 2 :: step, step // 2 :: step] for one in found], truths)[1]

    rows = [[name, vi(x, **known), vi(x, **off)] for name, (x, known, off) in cases.items()]
    c.table("`em` on VNC 8:12, VI", ["", "By default", "Turned off"], rows)
    for name, value, _ in rows[1:]:
        c.floor(f"rise in VI, {name}", value - rows[0][1], high=0.02)


def _trained(name: str, images: np.ndarray, truth: np.ndarray, **options: object) -> list[float]:
    """Train on some sections of snemi3d. Give the VI on every fifth of 50:100, and the minutes."""
    model, minutes = c.trained(name, images=images, truth=c.sections(truth), axes="zyx", **options)
    raw, wanted = (array[::5] for array in c.arrays("snemi3d", "test"))
    return [c.sections_vi(hmt.segment(raw, model=model), wanted), minutes]


def one_slice() -> None:
    given = [array[25:26] for array in c.arrays("snemi3d", "train")]
    with c.cluster():
        onward, afresh = _trained("one-from", *given, from_model="em"), _trained("one", *given)
    rows = [["afresh", *afresh], ["`--from em`", *onward]]
    c.table("Slice 25 of snemi3d", ["", "VI", "Training, min"], rows)
    c.floor("fall in VI", 1 - onward[0] / afresh[0], low=0.15)
    c.floor("share of the time", onward[1] / afresh[1], high=1 / 3)


def labels() -> None:
    """How much must one label? `em` has seen ISBI and VNC, so this uses squares of snemi3d.

    Its 18 trainings are not cross-fitted, which halves their time.
    """
    rows = []
    with c.cluster():
        for count in (1, 2, 5):
            row: list[object] = [count]
            for way, options in (("afresh", {}), ("from", {"from_model": "em"})):
                found = []
                for seed in range(3):  # each seed also draws its own squares
                    rng, arrays = np.random.default_rng(seed), c.arrays("snemi3d", "train")
                    spots = list(
                        zip(rng.permutation(50), *rng.integers(512, size=(2, 50)), strict=True)
                    )
                    given = [
                        np.stack([a[z, y : y + 512, x : x + 512] for z, y, x in spots[:count]])
                        for a in arrays
                    ]
                    found.append(
                        _trained(
                            f"few-{way}-{count}-{seed}", *given, seed=seed, folds=1, **options
                        )[0]
                    )
                row.append(f"{np.mean(found):.2f} ({min(found):.2f} to {max(found):.2f})")
            rows.append(row)
    c.table("snemi3d in 2D, VI of three seeds", ["Squares of 512²", "Afresh", "`--from em`"], rows)


if __name__ == "__main__":
    c.run({"changed": changed, "one": one_slice, "labels": labels}, sys.argv[1:])
