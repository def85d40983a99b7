"""The size of a sparse LU, found before the whole tissue is factored."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

_FIRST_CELLS = 1000


def factor_entries(laplacians: Sequence[scipy.sparse.sparray], most: float) -> float:
    """Roughly, for one unknown in each cell. Past `most` it may be too low.

    Ever larger patches are factored, since the entries for each cell only grow with the patch.
    """
    links = scipy.sparse.csr_array(sum(abs(matrix) for matrix in laplacians))
    cells = links.shape[0]
    dominant = (links + scipy.sparse.diags_array(1 + links.sum(axis=0))).tocsr()
    order, size = csgraph.reverse_cuthill_mckee(links)[::-1], _FIRST_CELLS
    while True:
        patch = np.sort(order[:size])
        entries = splu(dominant[patch][:, patch].tocsc()).nnz * cells / len(patch)
        if entries > most or size >= cells:
            return entries
        size *= 2
