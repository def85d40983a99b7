"""Parse `--held`, which fixes a state at given values in some cells (a Dirichlet condition)."""

import re
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import parse
from jaxfilter.errors import JaxfilterError

Held = Annotated[
    list[str] | None,
    Option(
        metavar="STATE=VALUE@CELLS",
        help="Hold a state in some cells: left, right, top, bottom, a mask file, or indices such "
        "as 0:5 and :,0. The value may be a file too.",
    ),
]
_SIDES = {"left": (0, -1), "right": (0, 1), "top": (1, -1), "bottom": (1, 1)}
_INDEX = re.compile(r"-?\d+|(-?\d+)?(:(-?\d+)?){1,2}")


def parse_held(
    texts: list[str] | None, tissue: "jf.Tissue"
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the mask and the values for each held state.

    A state may be given several times, as for a source and a sink.
    """
    found: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for text in texts or []:
        if not (parts := re.fullmatch(r"([^=]+)=([^@]+)@(.+)", text)):
            raise JaxfilterError(f"--held: write STATE=VALUE@CELLS, as in u=2@left, not {text!r}.")
        name, value, cells = (part.strip() for part in parts.groups())
        empty = np.zeros(tissue.shape, bool), np.zeros(tissue.shape)
        (before, values), mask = found.get(name, empty), _parse_mask(cells, tissue)
        is_file = Path(value).is_file()
        level = jf.load_field(value, tissue) if is_file else parse.number(value, "--held")
        found[name] = before | mask, np.where(mask, level, values)
    return found


def _parse_mask(text: str, tissue: "jf.Tissue") -> np.ndarray:
    """Return the mask of cells for the name of a side, NumPy-style indices, or a mask file."""
    if text in _SIDES:
        return _side(text, tissue)
    parts = text.split(",")
    if not all(map(_INDEX.fullmatch, parts)):
        values = jf.load_field(text, tissue)
        return values > values.max() / 2
    mask = np.zeros(tissue.shape, bool)
    index = [
        slice(*(int(n) if n else None for n in p.split(":"))) if ":" in p else int(p) for p in parts
    ]
    try:
        for some in index if mask.ndim == 1 else [tuple(index)]:
            mask[some] = True
    except (IndexError, ValueError) as error:
        raise JaxfilterError(f"--held: the cells {text} do not fit the tissue: {error}.") from None
    return mask


def _side(name: str, tissue: "jf.Tissue") -> np.ndarray:
    """Return the mask of the outermost cells on one side."""
    (axis, sign), positions = _SIDES[name], tissue.positions
    if len(tissue.shape) > 1:
        positions = np.moveaxis(np.indices(tissue.shape)[::-1], 0, -1)
    if positions is None or axis >= positions.shape[-1]:
        raise JaxfilterError(f"--held: this tissue has no {name}. Give indices, or a mask file.")
    along = sign * positions[..., axis]
    return along == along.max()
