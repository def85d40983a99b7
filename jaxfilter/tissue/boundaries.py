"""Boundary conditions of a lattice: periodic, no-flux (Neumann) and fixed (Dirichlet)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfilter.errors import JaxfilterError, match_name

Boundary = str | Sequence[str | Sequence[str]]
MIXED = ("fixed:no-flux", "no-flux:fixed")
_NAMES = {name: name for name in ("periodic", "no-flux", "fixed")}
_NAMES |= {"neumann": "no-flux", "dirichlet": "fixed"}


def as_boundaries(boundary: Boundary, axes: int) -> tuple[str, ...]:
    """Return the canonical name of each axis's condition, such as "periodic" or "fixed:no-flux"."""
    given = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * axes
    if axes == 1 and len(given) == 2:
        given = [given]
    if len(given) != axes:
        raise JaxfilterError(
            f"Give one boundary, or one for each of the {axes} axes: {boundary!r}."
        )
    return tuple(map(_axis_boundary, given))


def _axis_boundary(given: object) -> str:
    names = given if isinstance(given, list | tuple) else str(given).split(":")
    kinds = [_NAMES[match_name(str(name).lower(), _NAMES, "boundary")] for name in names]
    name = ":".join(dict.fromkeys(kinds))
    if len(kinds) not in (1, 2) or name not in (*_NAMES, *MIXED):
        raise JaxfilterError(
            f"An axis is periodic, or has two ends that are each fixed or no-flux, not {given!r}."
        )
    return name


def end_condition(boundary: str, side: int) -> str:
    """Return the condition at the first end of an axis (`side` < 0) or at the last."""
    return boundary.split(":")[0 if side < 0 else -1]


def describe_boundaries(boundaries: Sequence[str]) -> str:
    """Name the conditions for a tissue's title, only once if all axes share one."""
    return "/".join(boundaries if len(set(boundaries)) > 1 else boundaries[:1])


def neighbours(
    cells: Int[np.ndarray, "*place"], boundaries: Sequence[str], offset: Sequence[int]
) -> Int[np.ndarray, " cell"]:
    """Return each cell's neighbour at `offset`: itself past a no-flux edge, -1 past a fixed one.

    `cells` holds the index of the cell at each site, or -1 for an empty site. The first axis's
    condition applies at empty sites.
    """
    places = np.nonzero(cells >= 0)
    own, moved = cells[places], []
    mirrored, held = np.zeros((2, len(own)), bool)
    for place, step, size, boundary in zip(places, offset, cells.shape, boundaries, strict=True):
        moved.append((place + step) % size)
        beyond = moved[-1] != place + step
        mirrored |= beyond & (end_condition(boundary, step) == "no-flux")
        held |= beyond & (end_condition(boundary, step) == "fixed")
    found = cells[tuple(moved)]
    mirrored |= (found < 0) & (boundaries[0] != "fixed")
    return np.where(held, -1, np.where(mirrored, own, found))
