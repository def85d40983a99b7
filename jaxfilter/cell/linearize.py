"""The cell's small linear system about a steady state, by `jax.jacfwd`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.cell import Cell, Params
from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.totals import Totals
from jaxfilter.kernels.system import REDUCED_STATES, System, Wiring
from jaxfilter.tracing import Scalar


class Structure(NamedTuple):
    """A cell and how its signals travel: the same for every size of tissue."""

    totals: Totals
    wiring: Wiring


class Linearization(NamedTuple):
    system: System
    # For each source: whether it changes a total held over the tissue, or one held in the cell.
    feeds_tissue_total: Bool[Array, " source"]
    feeds_cell_total: Bool[Array, " source"]
    ok: Bool[Array, ""]  # whether results from it mean anything


def perturbed(
    cell: Cell, p: Params, added: Mapping[str, Array]
) -> tuple[list[Scalar], list[Scalar]]:
    """The parameters with the inputs added, and the term that the inputs add to each rate."""
    params = [v + added[k] if k in added else v for k, v in zip(cell.parameters, p, strict=True)]
    return params, [added.get(name, 0.0) for name in cell.states]


def linearize(
    structure: Structure,
    x: Float[Array, " state"],
    p: Params,
    readouts: Sequence[str] = (),
    inputs: Sources | None = None,
) -> Linearization:
    """[[A, B], [C, D]] as a constant part plus one part for each spectrum of the tissue.

    A mode with eigenvalue lambda receives a signal w as (row sum + slope * lambda) w.
    """
    totals, wiring = structure
    cell, n = totals.cell, len(x)
    names = inputs.names if inputs else ()
    arriving = jnp.asarray(wiring.row_sums, x.dtype) * cell.sent(x, p)

    def respond(z: Array, v: Array) -> Array:
        params, added = perturbed(cell, p, dict(zip(names, z[n:], strict=True)))
        read = [cell.read(name, z[:n], v, params)[None] for name in readouts]
        return jnp.concatenate([cell.rates(z[:n], v, params) + jnp.asarray(added, x.dtype), *read])

    def send(z: Array) -> Array:
        return cell.sent(z[:n], perturbed(cell, p, dict(zip(names, z[n:], strict=True)))[0])

    point = jnp.concatenate([x, jnp.zeros(len(names), x.dtype)])
    parts = [jax.jacfwd(respond)(point, arriving)] + [0.0] * wiring.spectra
    if cell.signals:
        received, sent = jax.jacfwd(respond, 1)(point, arriving), jax.jacfwd(send)(point)
        for i, (row_sum, slope, spectrum) in enumerate(zip(*wiring, strict=True)):
            path = received[:, i, None] * sent[None, i]
            parts[0] = parts[0] + row_sum * path if row_sum else parts[0]
            parts[1 + spectrum] = parts[1 + spectrum] + slope * path
    whole = jnp.stack([jnp.broadcast_to(part, parts[0].shape) for part in parts])
    driven = whole[:, :, n:]
    if inputs:
        driven = (driven[..., None] * jnp.asarray(inputs.weights, x.dtype)).sum(axis=2)
    a, b, c, d = whole[:, :n, :n], driven[:, :n], whole[:, n:, :n], driven[:, n:]
    system = System(a, b, c, d, wiring.rank, receiving=_receiving(totals))
    if totals.replaced or totals.aside:
        return _hold_totals(system, totals, p)
    unfed = jnp.zeros(driven.shape[-1], bool)
    return Linearization(system, unfed, unfed, jnp.array(True))


def _receiving(totals: Totals) -> tuple[int, ...]:
    """For `System`, in the coordinates that hold the totals. Small cells have no use for it."""
    free, kept = len(totals.free), len(totals.free) + len(totals.over_tissue)
    if kept <= REDUCED_STATES:
        return ()
    rates = totals.dependence.rates
    return (*(row for row, i in enumerate(totals.free) if rates[i].signals), *range(free, kept))


def coordinates(totals: Totals, p: Params) -> tuple[Array, Array]:
    """From the states to (free ones, totals over the tissue and in the cell, aside), and back."""
    identity = jnp.eye(len(totals.cell.states))
    free, aside = (identity[np.array(states, int)] for states in (totals.free, totals.aside))
    forward = jnp.concatenate([free, totals.weights(p), aside])
    order = np.array((*totals.free, *totals.replaced, *totals.aside))
    # In that order the matrix is I + N, with N^3 = 0.
    nilpotent = forward[:, order] - identity
    return forward, (identity - nilpotent + nilpotent @ nilpotent)[np.argsort(order)]


def _hold_totals(system: System, totals: Totals, p: Params) -> Linearization:
    """Make the totals states, zero their rates exactly, and keep only what moves and is read."""
    forward, back = coordinates(totals, p)
    free, kept = len(totals.free), len(totals.free) + len(totals.over_tissue)
    if totals.aside:  # their slopes need not be finite
        rows = np.array(totals.aside)
        system = dataclasses.replace(
            system, a=system.a.at[:, rows].set(0), b=system.b.at[:, rows].set(0)
        )
    a, b = forward @ system.a @ back, forward @ system.b
    rounding = jnp.finfo(b.dtype).eps ** 0.6 * (jnp.abs(forward) @ jnp.abs(system.b))
    b = b.at[:, free:].set(jnp.where(jnp.abs(b) > rounding, b, 0)[:, free:])
    a = a.at[0, free:].set(0)
    held = System(
        a[:, :kept, :kept],
        b[:, :kept],
        (system.c @ back)[..., :kept],
        system.d,
        system.rank,
        held=kept - free,
        receiving=system.receiving,
    )
    in_cell = b[:, kept : kept + len(totals.in_cell)]
    return Linearization(
        held, (b[0, free:kept] != 0).any(0), (in_cell != 0).any((0, 1)), jnp.array(True)
    )
