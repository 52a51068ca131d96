"""The settings of the method. A preset is only a set of values for them."""

import difflib
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import InputError


def _option(default: Any, text: str, *choices: Any, span: tuple[float, float] = (0, 1)) -> Any:
    kind = type(choices[0] if choices else span[1] if default is None else default)
    return field(
        default=default, metadata={"help": text, "type": kind, "choices": choices, "span": span}
    )


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is a keyword of `train` and, with dashes, a flag of `hmt train`."""

    seed: int = _option(0, "seed of all random choices", span=(0, 2**32 - 1))
    iterations: int = _option(2, "rounds of training after the first", span=(0, 100))
    detector: str = _option(
        "auto", "boundary detector; auto is unet if the workers have PyTorch",
        "auto", "filters", "unet",
    )  # fmt: skip
    detector_steps: int | None = _option(
        None,
        "training steps of the U-Net: more is slower and more accurate (default: from the truth)",
        span=(1, 10**7),
    )
    detector_views: int = _option(1, "flips and turns that the U-Net averages", 1, 2, 4, 8)
    detector_zoom: float = _option(
        1.3, "largest change of scale that the U-Net is trained for", span=(1, 4)
    )
    folds: int | None = _option(
        None,
        "U-Nets trained on parts of the truth, so that merging is learned from maps like "
        "those of new images; 1 turns this off (default: 2, or 1 with much truth)",
        span=(1, 10),
    )
    watershed: str = _option(
        "auto", "seeds of superpixels; auto chooses on the truth", "auto", "minima", "distance"
    )
    water_level: float = _option(0.01, "least depth of a minimum that becomes a seed")
    min_size: int = _option(20, "superpixels with fewer pixels are pre-merged", span=(0, 10**6))
    features: str = _option("default", "features of a merge", "default", "paper")
    boundary_bins: int = _option(32, "bins of a boundary's histogram; 256 is exact", 32, 256)
    forest: str = _option("boosted", "kind of forest", "boosted", "random")
    trees: int = _option(100, "decision trees per forest", span=(1, 10**4))
    size_classes: int = _option(1, "forests per classifier, by region size", 1, 3)
    merge_error: str = _option("vi", "error that labels a merge", "vi", "rand")
    max_samples: int = _option(150_000, "cap on a classifier's samples", span=(10, 10**9))
    rescore_growth: float = _option(
        0.03, "growth after which all of a region's edges are scored again; 0 is always"
    )
    inference: str = _option("soft", "how a tree gives contours", "soft", "ccm", "greedy")
    linkage: str = _option("average", "how contours give the hierarchy", "average", "single")
    detail_levels: int = _option(1, "levels of detail in the truth, trained apart", span=(1, 20))
    validation: int = _option(
        0, "labelled images held out, from the end, to stop iterating early", span=(0, 10**6)
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value, rule = getattr(self, option.name), option.metadata
            if value is None and option.default is None:
                continue
            value = value.item() if hasattr(value, "item") else value
            value = float(value) if rule["type"] is float and type(value) is int else value
            low, high = rule["span"]
            if rule["choices"]:
                valid = type(value) is rule["type"] and value in rule["choices"]
                wanted = "one of " + ", ".join(map(str, rule["choices"]))
            else:
                valid = type(value) is rule["type"] and low <= value <= high
                wanted = f"a{' whole' * (rule['type'] is int)} number from {low} to {high}"
            if not valid:
                raise InputError(f"{flag(option.name)} is {value!r}: give {wanted}.")
            object.__setattr__(self, option.name, value)


SEGMENT_OPTIONS = ("iterations", "inference", "linkage", "water_level", "detector_views")
"""What `segment` may change in a trained model."""

MERGE_OPTIONS = (
    *("iterations", "forest", "trees", "size_classes", "merge_error", "max_samples"),
    *("rescore_growth", "inference", "linkage", "detail_levels"),
)
"""What has no effect on the detector, the superpixels or their graphs."""

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "iterations": 10,
        "watershed": "minima",
        "features": "paper",
        "boundary_bins": 256,
        "forest": "random",
        "trees": 255,
        "size_classes": 3,
        "max_samples": 5_000_000,
        "rescore_growth": 0.0,
        "inference": "ccm",
        "linkage": "single",
        "detail_levels": 5,
    },
}


def flag(name: str) -> str:
    """Spell a keyword as its command-line flag."""
    return "--" + name.replace("_", "-")


def resolve(preset: str, changes: dict[str, Any]) -> Options:
    """Apply `changes` to a preset. None leaves a value alone."""
    if preset not in PRESETS:
        raise InputError(f"--preset is {preset!r}: give one of {', '.join(PRESETS)}.")
    known = [option.name for option in fields(Options)]
    for name in changes.keys() - known:
        nearest = difflib.get_close_matches(name, known) or known
        raise InputError(f"there is no option {name!r}: use one of {', '.join(nearest)}.")
    given = {name: value for name, value in changes.items() if value is not None}
    return Options(**(PRESETS[preset] | given))
