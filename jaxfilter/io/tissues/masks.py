"""Select a region of an image: a binary mask, a pixel value, a colour or a threshold."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from jaxfilter.errors import JaxfilterError, join_names
from jaxfilter.validation.arguments import finite

Value = float | str | Sequence[float]
Threshold = float | tuple[float | None, float | None]

_MOST_HOLES = 4  # pieces of background, counting corners that the shape cuts off


def read_mask(path: Path, labels: np.ndarray, wanted: bool) -> np.ndarray | None:
    """Return the image as a boolean mask, or None if it is not one.

    Unless a mask is `wanted`, the image must be one thick shape, which rules out a skeleton.
    """
    values = np.unique(labels)
    if wanted and (len(values) > 2 or not values[-1] > 0):
        raise JaxfilterError(
            f"{path} has {len(values)} value(s), but a mask has one inside and 0 outside. "
            "Choose one value or colour with value=, or a range with threshold=."
        )
    mask = labels == values[-1]
    if wanted or len(values) != 2 or mask.ndim not in (2, 3):
        return mask if wanted else None
    is_one_shape = ndimage.label(mask)[1] == 1 and ndimage.label(~mask)[1] <= _MOST_HOLES
    core = ndimage.binary_erosion(mask, iterations=2, border_value=1)
    return mask if is_one_shape and 3 * core.sum() > mask.sum() else None


def select_by_threshold(path: Path, pixels: np.ndarray, threshold: Threshold) -> np.ndarray:
    """Select the pixels above a number, or those within a closed interval (low, high)."""
    if isinstance(threshold, list | tuple) and len(threshold) == 2:
        low, high = (
            end if given is None or given == end else finite(given, "A threshold")
            for given, end in zip(threshold, (-np.inf, np.inf), strict=True)
        )
        mask = (pixels >= low) & (pixels <= high)
    else:
        mask = pixels > finite(threshold, "A threshold that is no pair (low, high)")  # type: ignore[arg-type]
    if not mask.any():
        raise JaxfilterError(
            f"No pixel of {path} passes the threshold {threshold}. Its values run from "
            f"{np.nanmin(pixels):g} to {np.nanmax(pixels):g}."
        )
    return mask


def select_by_value(path: Path, pixels: np.ndarray, value: Value) -> np.ndarray:
    """Select the pixels that have this value, or any of these values."""
    wanted = [finite(each, "A pixel's value") for each in np.ravel(np.array(value, object))]
    mask = np.zeros(pixels.shape, bool)
    for each in wanted:
        if not (found := pixels == each).any():
            raise JaxfilterError(
                f"No pixel of {path} has the value {each:g}. It has "
                f"{join_names((f'{v:g}' for v in np.unique(pixels).tolist()), 12)}. Give a colour "
                "as '#ff0000', or by its name."
            )
        mask |= found
    return mask


def select_by_colour(path: Path, planes: np.ndarray, colour: Value) -> np.ndarray:
    """Select the pixels of one colour. `planes` are red, green and blue, or -1 if transparent."""
    from matplotlib.colors import to_rgb

    levels = None
    with contextlib.suppress(ValueError, TypeError):
        # CSS's green is half bright, but an image's green is the channel.
        name = {"green": "lime"}.get(colour, colour) if isinstance(colour, str) else None
        levels = np.rint(np.multiply(to_rgb(name), 255)) if name else np.reshape(colour, 3)
    if levels is None:
        raise JaxfilterError(f"{colour!r} is not a colour. Write '#ff0000', 'red' or (255, 0, 0).")
    if not (mask := (np.moveaxis(planes, 0, -1) == levels).all(axis=-1)).any():
        codes, counts = np.unique(np.tensordot([65536, 256, 1], planes, 1), return_counts=True)
        common = (f"#{code:06x}" for code in codes[np.argsort(-counts)].tolist() if code >= 0)
        raise JaxfilterError(
            f"No pixel of {path} has the colour {colour}. The commonest are "
            f"{join_names(common, 8)}. For shades of a colour, give channel= and threshold=."
        )
    return mask
