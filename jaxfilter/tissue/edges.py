"""The edges of a lattice: their names, and which cell lies at an offset from each."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfilter.errors import JaxfilterError, match_name

Boundary = str | Sequence[str | Sequence[str]]
MIXED = ("fixed:no-flux", "no-flux:fixed")
_NAMES = {name: name for name in ("periodic", "no-flux", "fixed")}
_NAMES |= {"neumann": "no-flux", "dirichlet": "fixed"}


def as_boundaries(boundary: Boundary, axes: int) -> tuple[str, ...]:
    """A name for each axis. Different ends are joined by a colon."""
    given = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * axes
    if axes == 1 and len(given) == 2:
        given = [given]
    if len(given) != axes:
        raise JaxfilterError(
            f"Give one boundary, or one for each of the {axes} axes: {boundary!r}."
        )
    return tuple(map(_of_axis, given))


def _of_axis(given: object) -> str:
    names = given if isinstance(given, list | tuple) else str(given).split(":")
    kinds = [_NAMES[match_name(str(name).lower(), _NAMES, "boundary")] for name in names]
    if len(kinds) not in (1, 2) or (name := ":".join(dict.fromkeys(kinds))) not in (
        *_NAMES,
        *MIXED,
    ):
        raise JaxfilterError(
            f"An axis is periodic, or has two ends that are each fixed or no-flux, not {given!r}."
        )
    return name


def end(boundary: str, side: int) -> str:
    """The kind of the first end (side -1) or the last (1)."""
    return boundary.split(":")[0 if side < 0 else -1]


def described(boundaries: Sequence[str]) -> str:
    return "/".join(boundaries if len(set(boundaries)) > 1 else boundaries[:1])


def neighbours(
    cells: Int[np.ndarray, "*place"], boundaries: Sequence[str], offset: Sequence[int]
) -> Int[np.ndarray, " cell"]:
    """The cell at `offset` from each: itself across a no-flux edge, and -1 across a fixed one.

    `cells` numbers the places in order, with -1 where there is none. The first boundary applies
    to such a gap.
    """
    places = np.nonzero(cells >= 0)
    own, moved = cells[places], []
    mirrored, held = np.zeros((2, len(own)), bool)
    for place, step, size, boundary in zip(places, offset, cells.shape, boundaries, strict=True):
        moved.append((place + step) % size)
        beyond = moved[-1] != place + step
        mirrored |= beyond & (end(boundary, step) == "no-flux")
        held |= beyond & (end(boundary, step) == "fixed")
    found = cells[tuple(moved)]
    mirrored |= (found < 0) & (boundaries[0] != "fixed")
    return np.where(held, -1, np.where(mirrored, own, found))
