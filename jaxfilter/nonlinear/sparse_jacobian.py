"""A tissue's Jacobian as a sparse matrix, from a few Jacobian-vector products.

Cells that share no neighbour are perturbed together, by graph colouring (Curtis, Powell and Reid).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxfilter.solvers.base import Solver


def _colours(conflicts: scipy.sparse.csr_array) -> Int[np.ndarray, " cell"]:
    """Colour the cells greedily, so that no two in conflict share a colour."""
    colours, starts, others = np.full(conflicts.shape[0], -1), conflicts.indptr, conflicts.indices
    for cell in range(len(colours)):
        taken = set(colours[others[starts[cell] : starts[cell + 1]]].tolist())
        colours[cell] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


def sparse_jacobian(
    product: Callable[[np.ndarray], np.ndarray], solver: Solver, states: int, rounds: int
) -> scipy.sparse.csr_array:
    """Assemble the Jacobian from its `product` with arrays of states by cells.

    Couplings are nested `rounds` deep, so a cell affects others up to that many links away.
    """
    cells = solver.modal.size
    near = reach = scipy.sparse.eye_array(cells, format="csr")
    for carrier in solver.carriers:
        near = near + abs(carrier.matrix()).sign()
    for _ in range(rounds):
        reach = reach @ near
    colours, reach = _colours(scipy.sparse.csr_array(reach.T @ reach)), reach.tocoo()
    rows = []
    for state in range(states):
        probes = np.zeros((colours.max() + 1, states, cells))
        probes[colours, state, np.arange(cells)] = 1
        entries = np.stack([product(probe) for probe in probes])[colours[reach.col], :, reach.row]
        rows.append([scipy.sparse.coo_array((e, reach.coords), reach.shape) for e in entries.T])
    return scipy.sparse.block_array(list(zip(*rows, strict=True)), format="csr")
