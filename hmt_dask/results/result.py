"""The public `Result`."""

from collections.abc import Iterator
from typing import Any

from .. import _files as files
from .._arrays import Array
from .._display import Table
from ..errors import InputError
from .stored import LAYERS, StoredResult, check_threshold, read_layer


class Result(Table):
    """A finished segmentation and its hierarchy.

    It has a length, and iterates over its label images.

    Parameters
    ----------
    path : path or URL
        What `segment` wrote.

    Examples
    --------
    >>> images, _ = hmt.synthetic_stack(5, 64)
    >>> _ = hmt.segment(images, "result.zarr", model="em", workers=0)
    >>> result = hmt.Result("result.zarr")
    >>> len(result), result.read(0, threshold=0.2).shape
    (5, (64, 64))
    """

    def __init__(self, path: files.PathLike) -> None:
        self._stored = StoredResult(path)
        self._folder: Any = None

    @property
    def path(self) -> str:
        return self._stored.url

    @property
    def names(self) -> list[str]:
        """The stem, or the zero-padded index in its stack, of each image."""
        return self._stored.names

    @property
    def threshold(self) -> float:
        """Where the stored segmentation cuts the hierarchy."""
        return self._stored.threshold

    def __len__(self) -> int:
        return len(self._stored.places)

    def read(
        self,
        index: int,
        layer: str = "segmentation",
        *,
        threshold: float | None = None,
        rows: slice = slice(None),
        columns: slice = slice(None),
    ) -> Array:
        """Read one image of the result, or a part of it.

        Parameters
        ----------
        index : int
            Which of the result's images, from 0.
        layer : {'segmentation', 'contours', 'boundaries', 'superpixels'}
        threshold : float
            Cut the hierarchy here, in place of reading the stored segmentation.
        rows, columns : slice

        Returns
        -------
        array (H, W)
            Unsigned ids, or a float32 map in [0, 1].
        """
        if layer not in LAYERS:
            raise InputError(f"`--layer` is {layer!r}: give one of {', '.join(LAYERS)}.")
        check_threshold(threshold)
        place = self._stored.places[index]
        return read_layer(place.pyramid, place.box(rows, columns), layer, threshold)[0]

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(len(self)))

    def _rows(self) -> dict[str, str]:
        return self._stored.describe()

    def __repr__(self) -> str:
        return f"Result({self.path!r})"


def open_result(given: Result | files.PathLike) -> StoredResult:
    return given._stored if isinstance(given, Result) else StoredResult(given)


def temporary_result(path: str, folder: Any) -> Result:
    """Open a result that keeps a `TemporaryDirectory` for as long as it lives itself."""
    result = Result(path)
    result._folder = folder
    return result
