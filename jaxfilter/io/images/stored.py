"""The in-memory form that every image format is read into."""

from typing import NamedTuple

import numpy as np

# The names of the channels of a colour image, by their number.
COLOURS = {2: ["grey", "alpha"], 3: ["red", "green", "blue"], 4: ["red", "green", "blue", "alpha"]}


class StoredImage(NamedTuple):
    """An image's pixels as the file stores them, and the metadata needed to interpret them."""

    pixels: np.ndarray
    axes: str  # a letter each: Y and X; C or S for channels; others for a stack
    names: list[str]  # of the channels, if known
    palette: np.ndarray | None = None  # red, green and blue for each value, from 0 to 255
    orientation: int = 1  # as TIFF and EXIF number them
