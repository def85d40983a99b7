"""Dirichlet conditions inside a tissue: cells in which a state is clamped, as by a bead."""

import types
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.cell.cell import Cell
from jaxfilter.errors import JaxfilterError, match_name, short_repr
from jaxfilter.runtime.tracing import is_traced
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.validation.arguments import as_field, as_field_or_number, unmasked

Cells = ArrayLike | slice | Sequence[int | str | slice]
Held = Mapping[str, tuple[Cells, ArrayLike]]


class HeldState(NamedTuple):
    """A mask of the cells in which one state is held, and its values there."""

    cells: Bool[Array, "*cell"]
    values: Float[Array, "*cell"]


def as_holds(cell: Cell, geometry: Geometry, held: Held | None) -> dict[str, HeldState]:
    """Check the `held=` argument of `solve` or `simulate`, and return it as masks and fields."""
    if held is None:
        return {}
    if not isinstance(held, Mapping) or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in held.values()
    ):
        raise JaxfilterError(
            f'Give the cells and the value of each held state, as in {{"{cell.states[0]}": '
            f"(mask, 2.0)}}, not {short_repr(held)}."
        )
    if not geometry.layout.has_cells:
        raise JaxfilterError(geometry.why_no_cells())
    holds = {}
    for name, (cells, values) in held.items():
        state = match_name(name, cell.states, "state to hold")
        mask = _mask(geometry.layout, cells, state)
        what = f"The held value of {state}"
        field = as_field((), geometry.layout.on_cells(values), what, scan=False)
        if field.shape == (mask.sum(),) != mask.shape and _is_mask(geometry, cells):
            field = jnp.asarray(field)[(mask.cumsum() - 1).reshape(mask.shape)]
        if (field := as_field_or_number(mask.shape, field, what)).shape != mask.shape:
            raise JaxfilterError(f"The held value of {state} must have no batch axes.")
        holds[state] = HeldState._make((mask, field))
    return holds


def _are_cells(cells: object) -> bool:
    """Return whether this can select cells. NumPy would take None or True to mean every cell."""
    if isinstance(cells, tuple):
        return all(map(_are_cells, cells))
    if isinstance(cells, slice | types.EllipsisType):
        return True
    try:
        array = np.asarray(unmasked(cells))
    except (TypeError, ValueError):
        return False
    kinds = "biufU" if array.ndim else "iuU"
    return array.dtype.kind in kinds and not (array.dtype.kind == "f" and np.isnan(array).any())


def _is_mask(geometry: Geometry, cells: Cells) -> bool:
    """Return whether the cells are given as a mask, and not as indices or ids."""
    if isinstance(cells, slice | tuple):
        return False
    array = np.asarray(geometry.layout.on_cells(cells))  # type: ignore[arg-type]
    is_binary = array.shape == geometry.shape and array.size > 2 and np.isin(array, (0, 1)).all()
    return array.dtype == bool or bool(is_binary)


def _mask(geometry: Geometry, cells: Cells, state: str) -> Bool[np.ndarray, "*cell"]:
    """Convert a mask, indices or ids to a boolean mask of the tissue's shape."""
    if is_traced(cells):
        raise JaxfilterError("Held cells cannot be traced. Choose them outside jit, with NumPy.")
    mask = np.zeros(geometry.shape, bool)
    if not _are_cells(cells):
        raise JaxfilterError(
            f"The cells that hold {state} must be a mask, indices or ids, with no masked entry, "
            f"not {short_repr(cells)}."
        )
    if _is_mask(geometry, cells):
        given = np.asarray(geometry.on_cells(cells))  # type: ignore[arg-type]
        if given.shape != mask.shape:
            raise JaxfilterError(
                f"The mask for {state} has shape {given.shape}, but the tissue has shape "
                f"{mask.shape}. Give True or False for each cell."
            )
        mask = given != 0
    elif not isinstance(cells, slice | tuple) and np.asarray(cells).dtype.kind == "U":
        ids = geometry.anatomy.ids or ()
        names = [match_name(str(name), ids, "cell") for name in np.asarray(cells).flat]
        mask[list(map(ids.index, names))] = True
    elif isinstance(cells, tuple) or mask.ndim == 1:
        try:
            mask[cells] = True  # type: ignore[index]
        except (IndexError, TypeError) as error:
            raise JaxfilterError(f"The cells that hold {state} do not fit: {error}.") from None
    else:
        raise JaxfilterError(
            f"Give the cells that hold {state} as a mask of shape {mask.shape}, or as a tuple "
            "with an index for each axis, such as np.s_[:, 0]."
        )
    if not mask.any():
        raise JaxfilterError(f"No cell holds {state}. Choose at least one, or leave it out.")
    return mask
