"""`--held`: the cells in which a state is held."""

import re
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.options import number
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


def holds(texts: list[str] | None, tissue: "jf.Tissue") -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A state may be given several times, as for a source and a sink."""
    found: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for text in texts or []:
        if not (parts := re.fullmatch(r"([^=]+)=([^@]+)@(.+)", text)):
            raise JaxfilterError(f"--held: write STATE=VALUE@CELLS, as in u=2@left, not {text!r}.")
        name, value, cells = (part.strip() for part in parts.groups())
        empty = np.zeros(tissue.shape, bool), np.zeros(tissue.shape)
        (before, values), mask = found.get(name, empty), _cells(cells, tissue)
        level = jf.load_field(value, tissue) if Path(value).is_file() else number(value, "--held")
        found[name] = before | mask, np.where(mask, level, values)
    return found


def _cells(text: str, tissue: "jf.Tissue") -> np.ndarray:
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
    (axis, sign), places = _SIDES[name], tissue.positions
    if len(tissue.shape) > 1:
        places = np.moveaxis(np.indices(tissue.shape)[::-1], 0, -1)
    if places is None or axis >= places.shape[-1]:
        raise JaxfilterError(f"--held: this tissue has no {name}. Give indices, or a mask file.")
    along = sign * places[..., axis]
    return along == along.max()
