"""The state-space model of a cell about a homogeneous steady state, by `jax.jacfwd`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.cell import Cell, Params, stacked
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.molecular_noise import molecular_noise_of
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.state_space import (
    POLYNOMIAL_STATES,
    SPARSE_STATES,
    CouplingSparsity,
    SignalCoupling,
)
from jaxfilter.numerics.determinants import UNROLLED_ROWS, Sparsity
from jaxfilter.runtime.tracing import Scalar

Parts = dict[tuple[int, ...], Array]  # by the spectra whose eigenvalues multiply each


class Structure(NamedTuple):
    """The static part of a linearization: a cell with its conservation laws, and its couplings.

    It is the same for every size of tissue, so compiled code that depends on it alone serves all.
    """

    totals: ConservationLaws
    coupling: SignalCoupling


class Linearization(NamedTuple):
    """One input-output channel of a linearized tissue: its dynamics, and when they are valid."""

    system: ModeDynamics
    # For each source: whether it changes a total held over the tissue, or one held in the cell.
    feeds_tissue_total: Bool[Array, " source"]
    feeds_cell_total: Bool[Array, " source"]
    ok: Bool[Array, ""]  # whether results from it mean anything


def perturbed(cell: Cell, p: Params, added: Mapping[str, Array]) -> tuple[Params, list[Scalar]]:
    """The parameters with the inputs added, and the term that the inputs add to each rate."""
    moved = {i: added[name] for i, name in enumerate(cell.parameters) if name in added}
    params: Params
    if isinstance(p, jax.Array):
        params = p.at[np.array([*moved])].add(stacked([*moved.values()])) if moved else p
    else:
        params = [value + moved[i] if i in moved else value for i, value in enumerate(p)]
    return params, [added.get(name, 0.0) for name in cell.states]


def linearize(
    structure: Structure,
    x: Float[Array, " state"],
    p: Params,
    readouts: Sequence[str] = (),
    inputs: Sources | None = None,
) -> Linearization:
    """Linearize the cell about `x`, from `inputs` to `readouts`.

    Each of A, B, C and D is a constant part plus one part for each coupling operator. A mode with
    eigenvalue lambda receives a signal w as (row sum + slope * lambda) w.
    """
    totals, coupling = structure
    cell, n, p = totals.cell, len(x), totals.cell.prepared(p)
    inputs, strength = (inputs or Sources((), ())).apart()
    names = inputs.names
    arriving = stacked(cell.uniform_signals(x, p, coupling.row_sums))

    def moved(z: Array) -> tuple[Params, list[Scalar]]:
        return perturbed(cell, p, dict(zip(names, z[n:], strict=True)))

    def respond(z: Array, v: Array) -> Array:
        params, added = moved(z)
        read = [value[None] for value in cell.read(readouts, z[:n], v, params)]
        return jnp.concatenate([cell.rates(z[:n], v, params) + jnp.asarray(added, x.dtype), *read])

    def send(z: Array, v: Array) -> tuple[Array, list]:
        sent = cell.sent(z[:n], v, moved(z)[0])
        return stacked([w for w, _ in sent]), [a for _, a in sent]

    point = jnp.concatenate([x, jnp.zeros(len(names), x.dtype)])
    parts: Parts = {(): jax.jacfwd(respond)(point, arriving)}
    if cell.signals:
        received = jax.jacfwd(respond, 1)(point, arriving)
        (direct, relayed), coefficients = jax.jacfwd(send, (0, 1), has_aux=True)(point, arriving)
        for i, signal in enumerate(_signal_jacobians(structure, direct, relayed, coefficients)):
            _add(parts, {path: received[:, i, None] * row[None] for path, row in signal.items()})
    nested = tuple(sorted((path for path in parts if len(path) > 1), key=lambda p: (len(p), p)))
    paths = ((), *((i,) for i in range(coupling.spectra)), *nested)
    whole = jnp.stack([parts.get(path, jnp.zeros_like(parts[()])) for path in paths])
    driven = whole[:, :, n:]
    if names:
        driven = (driven[..., None] * jnp.asarray(inputs.weights, x.dtype)).sum(axis=2)
    a, b, c, d = whole[:, :n, :n], driven[:, :n], whole[:, n:, :n], driven[:, n:]
    receiving, coupled = _receiving_rows(totals), _coupling_sparsity(totals, readouts, names)
    shape: dict = {"receiving": receiving, "coupled": coupled, "sparsity": _state_sparsity(totals)}
    system = ModeDynamics(a, b, c, d, coupling.rank, nested=nested, **shape)
    if strength is not None:
        system = _with_molecules(
            system, structure, molecular_noise_of(cell).columns(x, arriving, p) * strength
        )
    if totals.replaced or totals.aside:
        return _reduce_by_conservation(system, totals, p)
    unfed = jnp.zeros(system.b.shape[-1], bool)
    return Linearization(system, unfed, unfed, jnp.array(True))


def _with_molecules(system: ModeDynamics, structure: Structure, columns: Array) -> ModeDynamics:
    """Add the noise sources of the linear noise approximation as further columns of B."""
    totals, coupling = structure
    added = jnp.pad(columns[None], ((0, len(system.a) - 1), (0, 0), (0, 0)))
    return dataclasses.replace(
        system,
        b=jnp.concatenate([system.b, added], axis=2),
        d=jnp.pad(system.d, ((0, 0), (0, 0), (0, columns.shape[1]))),
        hops=tuple(
            coupling.spectrum[signal] for _, signal in molecular_noise_of(totals.cell).hoppers
        ),
    )


def _add(total: Parts, more: Parts) -> None:
    for path, part in more.items():
        total[path] = total[path] + part if path in total else part


def _signal_jacobians(
    structure: Structure, by_point: Array, by_signal: Array, coefficients: list[Scalar | None]
) -> list[Parts]:
    """Return each arriving signal's derivative by the states and inputs, by the chain rule.

    About a uniform state, a flux is the Laplacian times its coefficient there.
    """
    arrivals: list[Parts] = []
    for i, (row_sum, slope, spectrum) in enumerate(zip(*structure.coupling, strict=True)):
        sent: Parts = {(): by_point[i]}
        for j in structure.totals.cell.inner[i]:
            _add(sent, {path: by_signal[i, j] * row for path, row in arrivals[j].items()})
        factor = slope if (a := coefficients[i]) is None else slope * a
        arrivals.append({(spectrum, *path): row * factor for path, row in sent.items()})
        if row_sum:
            _add(arrivals[i], {path: row_sum * row for path, row in sent.items()})
    return arrivals


def _receiving_rows(totals: ConservationLaws) -> tuple[int, ...]:
    """Return `StateSpace.receiving`, after the change of basis. Small cells have no use for it."""
    free, kept = len(totals.free), len(totals.free) + len(totals.over_tissue)
    if kept <= POLYNOMIAL_STATES:
        return ()
    rates = totals.dependence.rates
    return (*(row for row, i in enumerate(totals.free) if rates[i].signals), *range(free, kept))


def _coupling_sparsity(
    totals: ConservationLaws, readouts: Sequence[str], inputs: Sequence[str]
) -> CouplingSparsity | None:
    """Return `StateSpace.coupled`, for a small cell whose rows no conservation law mixes."""
    cell, uses = totals.cell, totals.dependence
    if len(cell.states) > UNROLLED_ROWS or totals.replaced or totals.aside:
        return None
    rows = uses.through_signals
    sent = {cell.parameters[i] for row in rows for i in row.parameters}
    return CouplingSparsity(
        tuple((i, j) for i, row in enumerate(rows) for j in sorted(row.states)),
        not sent.isdisjoint(inputs)
        or any(uses.readouts[cell.readouts.index(name)].signals for name in readouts),
    )


@functools.lru_cache(maxsize=64)
def _state_sparsity(totals: ConservationLaws) -> Sparsity | None:
    """Return the sparsity of A, after the change of basis. Large cells have no use for it."""
    free, conserved, uses = list(totals.free), len(totals.over_tissue), totals.dependence
    if len(free) + conserved > SPARSE_STATES:
        return None
    states = range(len(totals.cell.states))
    rates, arriving = (
        np.array([[j in row.states for j in states] for row in rows])
        for rows in (uses.rates, uses.through_signals)
    )
    members = totals.sampled_weights() != 0 if totals.replaced else rates[:0]
    # A state that a total replaces moves with the other members, which may be replaced too.
    moves = np.eye(len(states), dtype=bool)
    moves[list(totals.replaced)] = members
    entries = np.r_[rates[free], members[:conserved] @ arriving] @ moves @ moves
    entries = entries[:, [*free, *totals.over_tissue]] | np.eye(len(entries), dtype=bool)
    return tuple(tuple(np.flatnonzero(row).tolist()) for row in entries)


def conservation_basis(totals: ConservationLaws, p: Params) -> tuple[Array, Array]:
    """Return the change of basis that makes the conserved totals states, and its inverse.

    The new order is: free states, totals over the tissue, totals in each cell, states set aside.
    """
    identity = jnp.eye(len(totals.cell.states))
    free, aside = (identity[np.array(states, int)] for states in (totals.free, totals.aside))
    forward = jnp.concatenate([free, totals.weights(p), aside])
    order = np.array((*totals.free, *totals.replaced, *totals.aside))
    # In that order the matrix is I + N, with N^3 = 0.
    nilpotent = forward[:, order] - identity
    return forward, (identity - nilpotent + nilpotent @ nilpotent)[np.argsort(order)]


def _reduce_by_conservation(
    system: ModeDynamics, totals: ConservationLaws, p: Params
) -> Linearization:
    """Change to the `conservation_basis`, and drop the states that never move or are never read.

    The totals' own rates are set to exactly zero, or rounding would give them a slow drift.
    """
    forward, back = conservation_basis(totals, p)
    free, kept = len(totals.free), len(totals.free) + len(totals.over_tissue)
    if totals.aside:  # their slopes need not be finite
        rows = np.array(totals.aside)
        a, b = (matrix.at[:, rows].set(0) for matrix in (system.a, system.b))
        system = dataclasses.replace(system, a=a, b=b)
    a, b = forward @ system.a @ back, forward @ system.b
    # An input feeds a total only if its terms there do not cancel to well within their size.
    rounding = jnp.finfo(b.dtype).eps ** 0.6 * (jnp.abs(forward) @ jnp.abs(system.b))
    b = b.at[:, free:].set(jnp.where(jnp.abs(b) > rounding, b, 0)[:, free:])
    a = a.at[0, free:].set(0)
    c = (system.c @ back)[..., :kept]
    a = a[:, :kept, :kept]
    reduced = dataclasses.replace(system, a=a, b=b[:, :kept], c=c, conserved=kept - free)
    in_cell = b[:, kept : kept + len(totals.in_cell)]
    stays = np.arange(b.shape[-1]) < b.shape[-1] - len(system.hops)  # a hop adds no molecule
    fed = (b[0, free:kept] != 0).any(0) & stays
    return Linearization(reduced, fed, (in_cell != 0).any((0, 1)), jnp.array(True))
