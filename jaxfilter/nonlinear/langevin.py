"""The noise of the chemical Langevin equation on a tissue.

There is an independent Wiener process for each reaction in each cell, and for each link that
molecules diffuse along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.cell.molecular_noise import MolecularNoise, molecular_noise_of
from jaxfilter.nonlinear.tissue_equations import InputDeviations, TissueEquations
from jaxfilter.numerics.linalg import safe_sqrt
from jaxfilter.solvers.base import Fields, Solver
from jaxfilter.tissue.geometry import Geometry


class Links(NamedTuple):
    """Directed links between cells. The index one past the last cell is beyond a fixed boundary."""

    senders: Int[Array, " link"]
    receivers: Int[Array, " link"]
    weights: Float[Array, " link"]


class Compartments(NamedTuple):
    """The cells as compartments of molecules: their volumes, and each diffusing species' links."""

    molecules: Float[Array, "*cell"]  # in each cell, per unit of concentration
    links: tuple[Links, ...]  # for each hopper

    @staticmethod
    def of(solver: Solver, molecules: MolecularNoise, volume: float) -> "Compartments":
        cells = solver.carriers[0]
        counts = volume * (np.ones(cells.shape) if cells.sizes is None else cells.sizes)
        links = []
        for _, signal in molecules.hoppers:
            solver.require_hopping(signal)
            links.append(_links(solver.carriers[solver.coupling.spectrum[signal]], counts.ravel()))
        return solver.arrays(Compartments._make((counts, tuple(links))))

    def kicks(self, molecules: MolecularNoise) -> tuple:
        """Return the shapes of the normal random numbers that one step needs."""
        shapes = [(molecules.reactions, *self.molecules.shape)]
        shapes += [link.weights.shape for link in self.links]
        return tuple(jax.ShapeDtypeStruct(shape, self.molecules.dtype) for shape in shapes)


def _links(cells: Geometry, counts: np.ndarray) -> Links:
    """List the links of a Laplacian, with weights in molecules per unit of concentration."""
    import scipy.sparse

    matrix = scipy.sparse.diags_array(counts) @ cells.matrix()
    inner = (matrix - scipy.sparse.diags_array(matrix.diagonal())).tocoo()
    losses = -matrix.sum(axis=1)
    # Only a cell at a fixed boundary has a row sum that is more than rounding.
    edge = np.flatnonzero(losses > 1e-9 * np.abs(matrix.diagonal()))
    beyond = np.full(len(edge), cells.size)
    senders, receivers = np.r_[inner.col, edge, beyond], np.r_[inner.row, beyond, edge]
    weights = np.r_[inner.data, losses[edge], losses[edge]]
    return Links._make((senders.astype(np.int32), receivers.astype(np.int32), weights))


def langevin_increment(
    equations: TissueEquations,
    compartments: Compartments,
    x: Fields,
    deviations: InputDeviations,
    kicks: tuple,
) -> Fields:
    """Return the change of each state per square root of time, for the normal numbers `kicks`.

    A negative propensity counts as zero. If there are no kicks for the links, nothing diffuses.
    """
    molecules, counts = molecular_noise_of(equations.cell), compartments.molecules

    def local(x: list, v: list, p: list) -> tuple:
        at = x, v, p
        return molecules.one_way_rates(*at), molecules.changes(*at), molecules.hopping_rates(*at)

    rates, changes, leaving = equations.in_each_cell(local, x, deviations)
    total = [jnp.zeros_like(field) for field in x]
    for directions, change, kick in zip(rates, changes, kicks[0], strict=True):
        firings = safe_sqrt(sum(jnp.maximum(rate, 0) for rate in directions) / counts) * kick
        for state, count in change.items():
            total[state] += count * firings
    row_sums, uniform = equations.structure.coupling.row_sums, equations.uniform
    at_rest = molecules.hopping_rates(
        uniform, equations.cell.uniform_signals(uniform, equations.p, row_sums), equations.p
    )
    for hopper, links, rate, beyond, kick in zip(
        molecules.hoppers, compartments.links, leaving, at_rest, kicks[1:], strict=False
    ):
        every = jnp.append(rate.ravel(), beyond)
        hops = safe_sqrt(links.weights * every[links.senders]) * kick
        net = jnp.zeros_like(every).at[links.receivers].add(hops).at[links.senders].add(-hops)
        total[hopper.state] += net[:-1].reshape(counts.shape) / counts
    return jnp.stack(equations.zero_where_held(total))
