"""Every keyword of the public functions, once.

The command line's flags and help, the functions' docstrings and the manual's tables of options
all come from this table. It imports nothing heavy, so that `hmt --help` is quick.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Keyword:
    name: str
    text: str
    """What it means, in plain sentences. Other options are named as flags, in backticks."""
    kind: type = str
    """What the command line turns its value into; `bool` for a flag without a value."""
    value: str = ""
    """What stands for the value in the help."""
    choices: tuple[Any, ...] = ()
    python: str = ""
    """The type in docstrings, where that is not `kind`."""
    other_flag: str = ""
    """Its flag, where that is not the name with dashes."""
    default: Any = None
    span: tuple[float, float] | None = None
    """The least and the greatest value of a number."""

    @property
    def flag(self) -> str:
        return self.other_flag or "--" + self.name.replace("_", "-")


def _source(name: str, text: str, value: str = "SRC") -> Keyword:
    return Keyword(name, text, value=value, python="path, URL or array")


def _path(name: str, value: str, text: str) -> Keyword:
    return Keyword(name, text, value=value, python="path or URL")


def _choice(name: str, default: Any, choices: tuple[Any, ...], text: str) -> Keyword:
    return Keyword(name, text, type(choices[0]), choices=choices, default=default)


def _number(name: str, default: Any, span: tuple[float, float], text: str) -> Keyword:
    kind = type(span[1])
    return Keyword(name, text, kind, "N" if kind is int else "X", default=default, span=span)


_POLARITIES = ("bright", "dark")

TRUTH = (
    _source("truth", "Region ids for some of the images. 0 and -1 are unlabelled."),
    _source("membranes", "A mask or a drawing of membranes, in place of `--truth`."),
    Keyword(
        "ignore_id",
        "The id, or ids, of unlabelled pixels. 0 is then a real id.",
        list,
        "ID[,ID]",
        python="int or sequence of int",
    ),
    _choice(
        "membrane_polarity", None, _POLARITIES, "The membranes' value. By default it is detected."
    ),
    Keyword(
        "membrane_value",
        "The membranes' value, where `--membranes` holds several classes. All others, but for "
        "`--ignore-id`, lie within cells.",
        int,
        "V",
    ),
)

MAPS = (
    _source("boundaries", "Your own boundary maps, in place of the detector."),
    _source(
        "affinities",
        "Your own affinities (3 or more, Z, Y, X), in place of the detector. They need `--3d`.",
    ),
    Keyword(
        "offsets",
        "The offset of each channel of `--affinities`. By default the first three are taken, as "
        "-1,0,0/0,-1,0/0,0,-1.",
        value="Z,Y,X/...",
        python="sequence of (z, y, x)",
    ),
    _path(
        "onnx", "FILE", "Your own boundary net, on one slice or several, in place of the detector."
    ),
    _source("superpixels", "Your own superpixels, in place of the watershed."),
    _source("mask", "Only pixels that are not 0 here are segmented."),
    Keyword(
        "channels",
        "A further map, such as one of mitochondria, for judging merges. It may be repeated.",
        dict,
        "NAME=SRC",
        python="dict of sources by name",
        other_flag="--channel",
    ),
    Keyword(
        "boundary_channel", "The channel of `--boundaries` that holds the map, from 0.", int, "N"
    ),
    Keyword(
        "boundary_max",
        "The full value of `--boundaries` or `--affinities`. By default it is detected.",
        float,
        "V",
    ),
    _choice(
        "boundary_polarity",
        None,
        _POLARITIES,
        "What your maps are on boundaries. By default it is detected.",
    ),
)

EXTENT = (
    Keyword(
        "slices", "Take only this Python range of the slices.", value="A:B", python="str or slice"
    ),
    Keyword(
        "box",
        "Take only this box, in voxels from the source's first. The output keeps its place. Z may "
        "be left out.",
        value="Z0:Z1,Y0:Y1,X0:X1",
        python="str, or slices",
    ),
    Keyword("time", "The time point to read, from 0, where a file has several.", int, "N"),
    Keyword("three_d", "Give each object one id through the whole stack.", bool, other_flag="--3d"),
    Keyword(
        "tile",
        "The size of the blocks that tasks work on. Smaller blocks need less memory.",
        value="N|Z,Y,X",
        python="int, or (z, y, x)",
    ),
    Keyword(
        "axes",
        "The order of a file's axes, such as zyx, where the file leaves it open. A source's name "
        "may come first, as in truth=cyx.",
        dict,
        "[SOURCE=]AXES",
        python="str, or dict of str by source",
    ),
    Keyword(
        "voxel_size",
        "The size of a voxel in nanometres, in place of what the files say.",
        value="Z,Y,X",
        python="(z, y, x)",
    ),
)

LOOK = (
    Keyword(
        "scale",
        "Resample the images by this factor for the model. 1 turns resampling off. By default, "
        "pixels of a known size are brought to one that the model serves.",
        float,
        "X",
    ),
    _choice(
        "contrast",
        "auto",
        ("auto", "same", "reversed"),
        "Whether grey images have the contrast that the model was trained on. auto tries both.",
    ),
)

RUNNING = (
    Keyword(
        "workers",
        "How many local workers to start: by default one per core, and with 0 none.",
        int,
        "N",
    ),
    Keyword(
        "scheduler", "Run on this Dask scheduler.", value="ADDRESS_OR_FILE", python="str or path"
    ),
    _path(
        "work",
        "DIR_OR_URL",
        "The place of intermediate data. By default it lies beside the output, or in a temporary "
        "folder.",
    ),
    _choice(
        "device",
        "auto",
        ("auto", "cpu", "cuda"),
        "Where nets run. auto takes a GPU where ONNX Runtime has one.",
    ),
    Keyword("keep_work", "Keep the intermediate data after success.", bool),
    Keyword("overwrite", "Replace an output that was made with other settings.", bool),
    Keyword(
        "progress",
        "Called with a `Progress` whenever a stage starts, advances or ends.",
        python="callable",
    ),
)

METHOD = (
    _choice(
        "truth_density",
        "auto",
        ("auto", "dense", "sparse"),
        "In dense truth, 0 is myelin or space between cells, and is learned as boundary. In "
        "sparse truth it is unknown. auto tells by how much is labelled.",
    ),
    _number("seed", 0, (0, 2**32 - 1), "The seed of all random choices."),
    _number("iterations", 2, (0, 100), "Rounds of merge training after the first."),
    _choice(
        "detector",
        "auto",
        ("auto", "filters", "unet", "stack"),
        "What finds boundaries: filters, a net on single slices (unet), or a net that sees "
        "neighbouring slices (stack, with `--3d`). auto takes the best net if all workers have "
        "PyTorch.",
    ),
    _number(
        "detector_steps",
        None,
        (1, 10**7),
        "Training steps of the net: more are slower and more accurate. By default they grow with "
        "the amount of truth.",
    ),
    _choice(
        "detector_views",
        1,
        (1, 2, 4, 8),
        "How many flips and turns of the image the net averages. Each costs one more pass.",
    ),
    _number(
        "detector_zoom", 1.3, (1, 4.0), "The largest change of scale that the net is trained for."
    ),
    _number(
        "folds",
        None,
        (1, 10),
        "How many further nets are trained, each on a part of the truth, so that merging is "
        "learned from maps as imperfect as those of new images. 1 turns this off. By default it "
        "is 2, or 1 with much truth or a net that goes on from another.",
    ),
    _choice(
        "watershed",
        "auto",
        ("auto", "minima", "distance"),
        "Where superpixels start: in the map's minima, or far from boundaries. auto tries both on "
        "the truth.",
    ),
    _number(
        "water_level", 0.01, (0, 1.0), "The least depth of a minimum that starts a superpixel."
    ),
    _number(
        "min_size",
        20,
        (0, 10**6),
        "Superpixels with fewer pixels are first merged into a neighbour.",
    ),
    _choice(
        "features",
        "default",
        ("default", "paper"),
        "What describes a merge. The default set does not depend on the image's size.",
    ),
    _choice(
        "boundary_bins",
        32,
        (32, 256),
        "Bins of each boundary's histogram. 256 makes its median exact.",
    ),
    _choice("forest", "boosted", ("boosted", "random"), "The kind of forest that scores merges."),
    _number("trees", 100, (1, 10**4), "Decision trees per forest."),
    _choice("size_classes", 1, (1, 3), "Forests per classifier, for regions of different sizes."),
    _choice(
        "merge_error", "vi", ("vi", "rand"), "The error that decides whether a merge is right."
    ),
    _number(
        "max_samples",
        150_000,
        (10, 10**9),
        "The most merges that one classifier learns from. Large merges are kept first.",
    ),
    _number(
        "rescore_growth",
        0.03,
        (0, 1.0),
        "All edges of a region are scored again once it has grown by this share.",
    ),
    _choice(
        "inference",
        "soft",
        ("soft", "ccm", "greedy"),
        "How a merge tree gives contours: by its merges' heights, or by its exact (ccm) or greedy "
        "best cut.",
    ),
    _choice("linkage", "average", ("average", "single"), "How the contours become one hierarchy."),
    _number(
        "detail_levels",
        1,
        (1, 20),
        "With several truths per image, how many levels of detail are trained apart.",
    ),
    _number(
        "validation",
        0,
        (0, 10**6),
        "Hold out this many of the last labelled images, and stop iterating when they no longer "
        "gain.",
    ),
)

OTHERS = (
    _source(
        "images",
        "A Zarr, an image or stack file, a folder, a quoted pattern, or file.h5:/dataset.",
        "IMAGES",
    ),
    _source(
        "source", "What to copy: a Zarr, an image or stack file, a folder, or a quoted pattern."
    ),
    Keyword("image", "One image, (H, W) or (H, W, 3).", python="array, path or URL"),
    Keyword("result", "What `segment` wrote.", value="RESULT", python="Result, path or URL"),
    _path("out", "PATH", "Where to write."),
    Keyword(
        "also",
        "A further data set to train on, as in images=SRC truth=SRC slices=A:B. It may be "
        "repeated.",
        value="KEY=VALUE",
        python="list of dicts, with keys as here",
    ),
    Keyword(
        "from_model",
        "Go on from this model or starter, which needs less truth and less time.",
        value="MODEL",
        python="Model, path or str",
        other_flag="--from",
    ),
    Keyword(
        "corrections",
        "Learn from the edits of this proofread result. No truth is needed. By default training "
        "goes on from the model that made the result.",
        value="RESULT",
        python="Result, path or URL",
    ),
    Keyword(
        "backbone",
        "Build on a pretrained DINOv2: its name on Hugging Face, such as facebook/dinov2-small, or "
        "its folder.",
        value="NAME_OR_FOLDER",
        python="str or path",
    ),
    _choice("preset", None, ("default", "paper"), "A set of values for the method's options."),
    Keyword(
        "model",
        "A model's file, or the name of a starter model. Without one, regions merge untrained.",
        value="MODEL",
        python="Model, path or str",
    ),
    Keyword(
        "threshold", "Join regions whose contour is at most this strong, from 0 to 1.", float, "T"
    ),
    Keyword("thresholds", "How many cuts of the hierarchy to score.", int, "N", default=99),
    Keyword("json", "Print the scores as one JSON object.", bool),
    Keyword("port", "The port to listen on, on loopback. By default a free one.", int, "N"),
    Keyword("no_browser", "Do not open a browser.", bool),
    Keyword(
        "contacts",
        "Also make a table of the pairs of objects that touch, and write it here.",
        value="FILE",
        python="path or URL, or True to write no file",
    ),
    _path(
        "dest",
        "DEST",
        "x.tif or x.h5 for one stack, or a folder. For ome-zarr, the OME-Zarr image that gets the "
        "labels; it is made if there is none.",
    ),
    Keyword("ids", "Write only these objects.", list, "ID[,ID]", python="int or sequence of int"),
    Keyword("min_voxels", "Leave out objects with fewer voxels than this.", int, "N"),
    Keyword("renumber", "Number the objects from 1, in the order of their ids.", bool),
    Keyword(
        "name", "The name of the labels within an OME-Zarr image.", value="NAME", default="hmt"
    ),
    _choice(
        "layer",
        None,
        ("segmentation", "contours", "boundaries", "superpixels"),
        "What to write. By default it is the segmentation.",
    ),
    _choice(
        "format",
        None,
        ("tif", "png", "h5", "ucm2", "precomputed", "ome-zarr", "ply"),
        "What to write into a folder: a file per image, a Neuroglancer segmentation (precomputed), "
        "OME-Zarr labels, or a mesh per object (ply).",
    ),
    Keyword(
        "labels",
        "The values are ids: apply no palette, and do not average them in the pyramid.",
        bool,
    ),
    Keyword(
        "path",
        "A model, a result, or any source.",
        value="PATH",
        python="path, URL, array, Model or Result",
    ),
    Keyword("folder", "Where the demo writes.", value="DIR", python="path", default="hmt-demo"),
)

GROUPS = {
    "truth": TRUTH,
    "extent": EXTENT,
    "another microscope": LOOK,
    "your own maps": MAPS,
    "running": RUNNING,
    "method": METHOD,
}
KEYWORDS = {keyword.name: keyword for group in (*GROUPS.values(), OTHERS) for keyword in group}
