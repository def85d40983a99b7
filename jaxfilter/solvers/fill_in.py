"""An estimate of a sparse LU's fill-in, made before the whole tissue is factored."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

_FIRST_CELLS = 1000  # a patch that is factored in milliseconds


def factor_entries(laplacians: Sequence[scipy.sparse.sparray], most: float) -> float:
    """Estimate the entries of the LU factors, for one unknown in each cell.

    Ever larger patches are factored, since the entries for each cell only grow with the patch. It
    stops once the estimate passes `most`, and may then be too low.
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
