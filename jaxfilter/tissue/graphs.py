"""Constructors of tissues from an adjacency matrix, from points, or from the paper's matrix M."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.tracing import is_traced
from jaxfilter.tissue.geometry import (
    Anatomy,
    CellVolumes,
)
from jaxfilter.tissue.graph_laplacian import FiniteVolumes, Graph, graph_laplacian
from jaxfilter.tissue.sparse import edge_lengths
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import optional_flag, positive, real_array, unmasked

if TYPE_CHECKING:
    import networkx


Adjacency: TypeAlias = (
    ArrayLike | Sequence[Sequence[float]] | scipy.sparse.sparray | scipy.sparse.spmatrix
)


def graph(
    adjacency: "Adjacency | networkx.Graph",
    *,
    positions: ArrayLike | None = None,
    ids: Sequence[object] | None = None,
    spacing: float = 1.0,
    modes: bool | None = None,
) -> Tissue:
    r"""Make a tissue from a weighted graph, which may be directed or disconnected.

    With the adjacency matrix $W$, `laplacian` is the graph Laplacian with the sign of diffusion:

    $$
    (L w)_i = \sum_j W_{ij} (w_j - w_i)
    $$

    `neighbor_mean` is the mean over neighbours, weighted by $W_{ij}$. The spatial modes are the
    eigenvectors of $L$. A mode with eigenvalue $λ$ is assigned the wavelength that a long wave with
    the same eigenvalue would have on a lattice with the same edges.

    Args:
        adjacency: a dense or `scipy.sparse` matrix of shape (cells, cells), whose entry [i, j] ≥ 0
            is the weight with which cell i receives from cell j; or a NetworkX graph, whose edges
            run from sender to receiver.
        positions: the coordinates of the cells, of shape (cells, axes), for figures and for the
            scale of wavelengths. By default, the "pos" attributes of a NetworkX graph.
        ids: a distinct name for each cell. By default, the nodes of a NetworkX graph.
        spacing: the length of one unit of `positions`, or without them the length of an edge.
        modes: whether to compute the modes, which takes time as the cube of the number of cells. By
            default they are computed for up to 2,500 cells. Without them there are no per-mode
            results, but `Filter.apply` works.

    Returns:
        A `Tissue` of shape (cells,).

    Raises:
        JaxfilterError: if the matrix is not square, has negative or non-finite entries or is traced
            by JAX, or if `positions` or `ids` do not match the cells.

    Examples:
        >>> import jaxfilter as jf
        >>> path = jf.graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], ids=["a", "b", "c"])
        >>> print(path.eigenvalues.round(3))
        [ 0. -1. -3.]
    """
    networkx = sys.modules.get("networkx")  # whoever has such a graph has imported it
    if networkx and isinstance(adjacency, networkx.Graph):
        nodes = dict(adjacency.nodes(data="pos"))
        ids = list(nodes) if ids is None else ids
        if positions is None and all(place is not None for place in nodes.values()):
            positions = np.array(list(nodes.values()))
        try:  # weights may be text, as from a file
            adjacency = networkx.to_scipy_sparse_array(adjacency, dtype=float).T
        except (TypeError, ValueError, networkx.NetworkXError) as error:
            raise JaxfilterError(
                f"The graph needs nodes, and numbers as weights: {error}"
            ) from None
    return from_adjacency(adjacency, Anatomy(positions, ids), spacing, modes)  # type: ignore[arg-type]


def from_adjacency(
    adjacency: Adjacency,
    anatomy: Anatomy,
    spacing: float,
    modes: bool | None,
    volumes: CellVolumes | None = None,
) -> Tissue:
    """Validate an adjacency matrix and make its tissue, a physical one if `volumes` are given."""
    weights = square_matrix(adjacency, "The adjacency matrix")
    if (weights.data < 0).any():
        raise JaxfilterError(
            "The adjacency matrix has negative entries. Give weights of 0 or more, or pass a "
            "Laplacian or other signed matrix to `interconnection`."
        )
    degrees = weights.sum(axis=1)
    anatomy = _checked_anatomy(anatomy, len(degrees))
    cells = Graph(graph_laplacian(weights), anatomy, spacing, modes, degrees=degrees)
    return Tissue(cells if volumes is None else FiniteVolumes(cells, volumes))


def delaunay(
    points: ArrayLike,
    *,
    max_distance: float | None = None,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    r"""Make a tissue of cells at given points, connected by their Delaunay triangulation.

    Two cells are neighbours if their Voronoi regions share a side, so a square lattice gets no
    diagonals. Points in 3D that lie on a curved sheet, such as the nuclei of an embryo, are
    connected within that sheet. Each edge has weight 1, unless the tissue is physical. Then

    $$
    (L w)_i = \frac{1}{V_i} \sum_j \frac{A_{ij}}{d_{ij}} (w_j - w_i)
    $$

    with the size $V_i$ of a Voronoi region, the shared side $A_{ij}$ and the distance $d_{ij}$.

    Args:
        points: the centres of the cells, of shape (cells, 2) or (cells, 3).
        max_distance: the longest edge to keep, in the units of `points`. Use it to drop edges
            across a concavity of the outline. None, 0 and inf keep all edges.
        spacing: the length of one unit of `points`.
        physical: whether `laplacian` is the finite-volume approximation of $∇^2$, so that a
            diffusion rate is in length²/time. Otherwise rates are per cell.

    Returns:
        A `Tissue` of shape (cells,), whose modes are computed as for `graph`.

    Raises:
        JaxfilterError: if the points are not finite, are too few, coincide, or lie on one line.

    Examples:
        >>> import jaxfilter as jf
        >>> jf.delaunay([(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0.5)]).census
        5 cells, 8 edges, mean degree 3.2, 0 isolated, 1 piece
    """
    from jaxfilter.tissue.arrangement import delaunay_cells

    cells = delaunay_cells(points)
    places, links = np.asarray(cells.anatomy.positions), cells.links.tocoo()
    limit = np.inf if max_distance is None else max_distance
    if real_array(limit, "max_distance").tolist() not in (0, np.inf):
        links.data *= edge_lengths(places, links) <= positive(limit, "max_distance")
    volumes = cells.volumes(links.tocsr()) if optional_flag(physical, "physical") else None
    if volumes is not None:  # a face across a dropped edge passes nothing
        dropped = volumes.contacts.multiply(cells.links > links)
        volumes = volumes._replace(contacts=(volumes.contacts - dropped).tocsr())
    return from_adjacency(links, cells.anatomy, spacing, None, volumes)


def interconnection(
    matrix: Adjacency, *, positions: ArrayLike | None = None, spacing: float = 1.0
) -> Tissue:
    """Make a tissue from an interconnection matrix M, as defined by Perkins and Arcak.

    Every signal $w$ arrives as

    $$
    v = M w
    $$

    whether the model writes `laplacian` or `neighbor_mean`. Entries may be negative. All rows must
    have the same sum $μ$, so that a homogeneous steady state exists, and $M$ must be diagonalizable
    (Proposition 1 of "A Spatial Filtering Approach to Biological Patterning").

    Args:
        matrix: $M$, dense or `scipy.sparse`, of shape (cells, cells).
        positions: the coordinates of the cells, of shape (cells, axes), for figures and for the
            scale of wavelengths.
        spacing: the length of one unit of `positions`, or without them the length of an edge.

    Returns:
        A `Tissue` of shape (cells,), whose `eigenvalues` are those of $M - μI$.

    Raises:
        JaxfilterError: if the matrix is not square and finite, has unequal row sums, or cannot be
            diagonalized reliably.

    Examples:
        >>> import jaxfilter as jf
        >>> pair = jf.interconnection([[0, 1], [1, 0]])  # each cell receives the other's signal
        >>> print(pair.eigenvalues.round(3))
        [ 0. -2.]
    """
    entries = square_matrix(matrix, "The interconnection matrix")
    # Row sums may differ only by the rounding error of the summation.
    sums, rounding = entries.sum(axis=1), 1e-12 * abs(entries).sum(axis=1).max()
    if np.ptp(sums) > rounding:
        raise JaxfilterError(
            f"The interconnection matrix has unequal row sums (row {sums.argmin()}: "
            f"{sums.min():.15g}, row {sums.argmax()}: {sums.max():.15g}), so no homogeneous state "
            "exists. Adjust its diagonal, or pass it to `graph` as an adjacency matrix."
        )
    row_sum = 0.0 if abs(sums.mean()) <= rounding else float(sums.mean())
    laplacian = (entries - row_sum * scipy.sparse.eye_array(len(sums))).tocsr()
    anatomy = _checked_anatomy(Anatomy(positions), len(sums))  # type: ignore[arg-type]
    tissue = Graph(laplacian, anatomy, spacing, True, row_sum=row_sum)
    if tissue.decomposition.basis is None:
        raise JaxfilterError(
            f"The interconnection matrix {tissue.decomposition.problem}. "
            "As a `graph` it has no per-mode results either, but `apply` works."
        )
    return Tissue(tissue)


def square_matrix(matrix: Adjacency, what: str) -> scipy.sparse.csr_array:
    """Validate a square matrix of finite real numbers, and return it in CSR form."""
    if is_traced(matrix):
        raise JaxfilterError(f"{what} cannot be traced. Make the tissue outside jit or grad.")
    try:
        is_sparse = scipy.sparse.issparse(matrix)
        array = scipy.sparse.coo_array(matrix) if is_sparse else np.asarray(unmasked(matrix))
    except ValueError:
        raise JaxfilterError(f"{what} must be square, but its rows differ in length.") from None
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
        raise JaxfilterError(f"{what} must be square, with a row for each cell, not {array.shape}.")
    if array.dtype.kind not in "biuf":
        raise JaxfilterError(f"{what} must hold real numbers, not {array.dtype}.")
    entries = scipy.sparse.csr_array(array.astype(float))
    if not np.isfinite(entries.data).all():
        raise JaxfilterError(
            f"{what} has masked, NaN or infinite entries. Write 0 where there is no edge."
        )
    return entries


def _checked_anatomy(anatomy: Anatomy, size: int) -> Anatomy:
    """Validate the positions and ids of `size` cells."""
    given = anatomy.positions
    positions = None if given is None else real_array(given, "The positions")
    if positions is not None and (
        positions.ndim != 2 or len(positions) != size or not np.isfinite(positions).all()
    ):
        raise JaxfilterError(f"Give one row of finite coordinates for each of the {size} cells.")
    if not isinstance(anatomy.ids, Iterable | None):
        raise JaxfilterError(f"ids is a list with a name for each cell, not {anatomy.ids!r}.")
    ids = None if anatomy.ids is None else tuple(map(str, anatomy.ids))
    if ids is not None and not len(ids) == len(set(ids)) == size:
        raise JaxfilterError(f"Give {size} different ids, one for each cell.")
    return anatomy._replace(positions=positions, ids=ids)
