"""Read adjacency matrices, whose entry [i, j] is what cell i gets from cell j."""

from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.io.files import reading
from jaxfilter.io.options import Options
from jaxfilter.io.tables.sheet import Sheet, is_value
from jaxfilter.io.tables.table import as_table
from jaxfilter.io.tissues.data import TissueData, ordered_ids
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.tissue.graphs import square_matrix
from jaxfilter.validation import limits

_SYMMETRY_RTOL = 1e-9  # of the largest weight; smaller differences are taken for rounding


def read_matrix_market(path: Path) -> np.ndarray | scipy.sparse.sparray:
    """Read a Matrix Market file, after checking that it fits in memory."""
    with reading(path, "a Matrix Market file"):
        rows, _, entries, *_ = scipy.io.mminfo(path)
        limits.require_memory(100 * (rows + entries), str(path), "Use a smaller tissue.")
        return scipy.io.mmread(path, spmatrix=False)


def read_matrix(sheet: Sheet, options: Options) -> TissueData:
    """Read an adjacency matrix from a table. Named columns are put in the order of the rows."""
    top, count, width = sheet.rows[0].cells, len(sheet.rows), len(sheet.rows[-1].cells)
    header, index = options.use("header"), None
    # A matrix is square, which settles what its first row and column are.
    if header is None and count == width and all(top) and all(map(is_value, top)):
        header, index = False, False
    elif header is None and abs(count - width) == 1:
        header, index = count > width, count < width
    table = as_table(sheet, header, index)
    values, names, row_names = table.values(), table.names, table.row_names
    if names and row_names and names != row_names:
        if sorted(names) == sorted(row_names) and len(set(names)) == len(names):
            values = values[:, [names.index(name) for name in row_names]]
        elif not table.is_matrix:
            raise sheet.fail(
                "its rows and its columns name different cells. Give both the same names."
            )
    ids = tuple(row_names or names or ())
    ordered_ids(sheet.path, ids)
    return from_matrix(sheet.path, values, options, ids or None)


def from_matrix(
    path: Path,
    values: np.ndarray | scipy.sparse.sparray,
    options: Options,
    ids: tuple[str, ...] | None = None,
) -> TissueData:
    """Validate an adjacency matrix, and apply the options `weighted` and `directed`."""
    matrix = square_matrix(values, f"{path}: The adjacency matrix")
    matrix.eliminate_zeros()
    matrix = matrix.sign() if options.use("weighted") is False else matrix
    one_way = abs(matrix - matrix.T) > _SYMMETRY_RTOL * abs(matrix).max()
    if options.use("directed") is False:
        if one_way.multiply(matrix).multiply(matrix.T).nnz:
            raise JaxfilterError(
                f"{path}: some edges have another weight on their way back. Pass directed=True, "
                "or weighted=False."
            )
        matrix = matrix.maximum(matrix.T)
    elif one_way.nnz and options.use("directed") is None and options.use("transpose") is None:
        warn(
            f"{path} is not symmetric, and is read with each row as a receiver. Say that this is "
            "meant with transpose=False. If rows are senders, pass transpose=True."
        )
    return TissueData("an adjacency matrix", matrix, Anatomy(ids=ids))
