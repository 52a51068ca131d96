"""The command line. Each flag is stored under the keyword of the function that it goes to."""

import argparse
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from .._version import __version__
from ..options import PRESETS, SEGMENT_OPTIONS, Options, flag

_SOURCE = "a Zarr, an image or stack file, a folder, a quoted pattern, or file.h5:/dataset"


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value


def _axes(text: str) -> tuple[str, str]:
    return _assignment(text) if "=" in text else ("", text)


def _ids(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an id, or ids with commas") from None


class _Mapping(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        found = getattr(namespace, self.dest, {})
        if values[0] in found:
            parser.error(f"{option} gives {values[0] or 'the same source'} twice")
        setattr(namespace, self.dest, found | dict([values]))


def _truth(parser: Any, required: bool = True) -> None:
    group = parser.add_argument_group("truth")
    either = group.add_mutually_exclusive_group(required=required)
    either.add_argument("--truth", metavar="SRC", help="region ids; 0 is unlabelled")
    either.add_argument("--membranes", metavar="SRC", help="a two-valued mask of membranes")
    group.add_argument(
        "--ignore-id", type=_ids, metavar="ID", help="the unlabelled id(s), in place of 0"
    )
    group.add_argument("--membrane-polarity", choices=("bright", "dark"), help="default: detected")


def _maps(parser: Any) -> None:
    add = parser.add_argument_group("your own maps").add_argument
    add("--boundaries", metavar="SRC", help="boundary maps, in place of the detector")
    add("--onnx", metavar="FILE", help="a boundary net, in place of the detector")
    add("--superpixels", metavar="SRC", help="superpixels, in place of the watershed")
    add("--mask", metavar="SRC", help="segment only where this is not 0")
    add("--channel", dest="channels", type=_assignment, action=_Mapping, metavar="NAME=SRC",
        help="a further map for the merge classifier; may be repeated")  # fmt: skip
    add("--boundary-channel", type=int, metavar="N", help="the channel that holds the map, from 0")
    add("--boundary-max", type=float, metavar="V", help="the map's full value (default: detected)")
    add("--boundary-polarity", choices=("bright", "dark"), help="the map on boundaries")


def _source_axes(add: Any) -> None:
    add("--axes", type=_axes, action=_Mapping, metavar="[SOURCE=]AXES",
        help="stored axes, such as zyx or truth=cyx, where a file leaves them open")  # fmt: skip


def _extent(parser: Any, voxel: bool = True) -> None:
    add = parser.add_argument_group("extent").add_argument
    add("--slices", metavar="A:B", help="a Python range of slices")
    add("--3d", dest="three_d", action="store_true", help="one id per object through the stack")
    add("--tile", metavar="N|Z,Y,X", help="size of the blocks (default: 2048 above 2560 pixels)")
    _source_axes(add)
    if voxel:
        add("--voxel-size", metavar="Z,Y,X", help="in nanometres (default: from the metadata)")


def _running(parser: Any, writes: bool = True, keeps: bool = True, work: str = "OUT.work") -> None:
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="local workers (default: one per core; 0: none)")
    add("--scheduler", metavar="ADDRESS_OR_FILE", help="run on this Dask scheduler")
    add("--work", metavar="DIR_OR_URL", help=f"place of intermediate data (default: {work})")
    if keeps:
        add("--keep-work", action="store_true", help="keep intermediate data after success")
    if writes:
        _overwrite(add)


def _overwrite(add: Any) -> None:
    add("--overwrite", action="store_true", help="replace an output made with other settings")


def _method(parser: Any, names: Iterable[str], defaults: bool) -> None:
    add = parser.add_argument_group("method").add_argument
    if defaults:
        add("--preset", choices=tuple(PRESETS), help="a set of values for the options below")
    for option in (option for option in fields(Options) if option.name in names):
        rule, shown = option.metadata, defaults and option.default is not None
        add(
            flag(option.name),
            type=rule["type"],
            choices=rule["choices"] or None,
            metavar=None if rule["choices"] else "N" if rule["type"] is int else "X",
            help=rule["help"] + f" (default: {option.default})" * shown,
        )


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hmt",
        description="Learn to segment from a few labelled slices, then segment a great many.",
        epilog="Start with: hmt demo",
    )
    parser.add_argument("--version", action="version", version=f"hmt-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, usage: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=text,
            description=text[0].upper() + text[1:] + ".",
            usage=f"hmt {name} {usage} [options]",
            prog=f"hmt {name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )

    truth = "(--truth SRC | --membranes SRC)"
    sub = command("train", "train a model on labelled images", f"IMAGES {truth} --out MODEL")
    sub.add_argument("images", metavar="IMAGES", help=_SOURCE)
    sub.add_argument("--out", required=True, metavar="MODEL", help="the model's file")
    sub.add_argument("--also", nargs="+", action="append", type=_assignment, metavar="KEY=VALUE",
                     help="a further data set: images=SRC truth=SRC slices=A:B ...")  # fmt: skip
    for section in (_truth, _extent, _maps, _running):
        section(sub)
    _method(sub, [option.name for option in fields(Options)], True)

    sub = command("segment", "segment images into OME-Zarr", "IMAGES --out RESULT.zarr")
    sub.add_argument("images", metavar="IMAGES", help=_SOURCE)
    sub.add_argument("--out", required=True, metavar="RESULT.zarr")
    sub.add_argument("--model", help="a model's file, or a starter: em, photo (default: untrained)")
    sub.add_argument("--threshold", type=float, metavar="T", help="where to cut (default: 0.5)")
    for section in (_extent, _maps, _running):
        section(sub)
    _method(sub, SEGMENT_OPTIONS, False)

    sub = command("evaluate", "score a result against truth", f"RESULT {truth}")
    sub.add_argument("result", metavar="RESULT", help="a result, any labels, or ucm2 files")
    sub.add_argument("--thresholds", type=int, metavar="N", help="cuts to score (default: 99)")
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    _truth(sub)
    _extent(sub, voxel=False)
    _running(sub, writes=False, keeps=False, work="a temporary folder")

    sub = command("export", "write a result as TIFF, PNG, HDF5 or ucm2", "RESULT DEST")
    sub.add_argument("result", metavar="RESULT")
    sub.add_argument("dest", metavar="DEST", help="x.tif or x.h5 for a stack, or a folder")
    sub.add_argument("--layer", choices=("segmentation", "contours", "boundaries", "superpixels"))
    sub.add_argument("--threshold", type=float, metavar="T", help="cut the hierarchy here")
    sub.add_argument("--format", choices=("tif", "png", "h5", "ucm2"), help="of a folder's files")
    _overwrite(sub.add_argument)

    sub = command("convert", "copy a source into OME-Zarr", "SRC DEST.zarr")
    sub.add_argument("source", metavar="SRC", help=_SOURCE)
    sub.add_argument("out", metavar="DEST.zarr")
    sub.add_argument("--labels", action="store_true", help="the values are ids, not intensities")
    sub.add_argument("--axes", help="stored axes, such as zyx, where the file leaves them open")
    sub.add_argument("--slices", metavar="A:B", help="a Python range of slices")
    sub.add_argument("--voxel-size", metavar="Z,Y,X", help="in nanometres")
    _running(sub, keeps=False)

    sub = command("info", "explain a model, a result, or how a source will be read", "PATH")
    sub.add_argument("path", metavar="PATH")
    sub.add_argument("--axes", help="stored axes, such as zyx, where the file leaves them open")

    sub = command("report", "write a result as one interactive HTML file", "RESULT --out FILE.html")
    sub.add_argument("result", metavar="RESULT")
    sub.add_argument("--out", required=True, metavar="FILE.html")
    sub.add_argument("--images", metavar="SRC", help="the images, if they have moved")
    _source_axes(sub.add_argument)
    _truth(sub, required=False)
    _running(sub, keeps=False, work="a temporary folder")

    sub = command("demo", "train and segment on generated data, and report", "[DIR]")
    sub.add_argument("folder", metavar="DIR", nargs="?", help="default: hmt-demo")
    sub.add_argument("--workers", type=int, metavar="N", help="local workers")
    sub.add_argument("--scheduler", metavar="ADDRESS_OR_FILE", help="run on this Dask scheduler")
    _overwrite(sub.add_argument)
    return parser
