"""Neighbours and control volumes of cells that are given only by their centres.

The points are first classified as a chain, a planar or curved sheet, or a solid, since each needs
another kind of triangulation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue import triangulation
from jaxfilter.tissue.geometry import Anatomy, CellVolumes
from jaxfilter.tissue.laplace_beltrami import Triangles, cotangent_weights
from jaxfilter.tissue.reconstruction import reconstruct_surface
from jaxfilter.tissue.sparse import edge_lengths
from jaxfilter.tissue.tangent_planes import fit_tangent_planes
from jaxfilter.tissue.triangulation import Points, links_of, local_spacing
from jaxfilter.tissue.voronoi import voronoi_cells

Links: TypeAlias = scipy.sparse.csr_array

_MIN_SURFACE_POINTS = 12
# Thresholds on the median `TangentPlanes.roughness`. Nuclei scattered by a third of a spacing in
# depth have 0.33, two layers have 0.7, and a solid has 0.9.
_SHEET_ROUGHNESS, _DOUBTFUL_ROUGHNESS = 0.45, (0.36, 0.52)
_STRAY = 2.0  # a cell this many spacings from any other is left off the surface
_STRAIGHT = 0.85  # a chain's least mean |cosine| between the directions to four nearest cells
_HEXAGON_SIDE = 3**-0.5  # a hexagon's side, relative to the distance between centres


class Arrangement(NamedTuple):
    """The cells' adjacency matrix and layout, with a phrase such as "in a plane" as `name`."""

    name: str
    links: Links
    anatomy: Anatomy
    volumes: Callable[[Links], CellVolumes]  # computes them for the links that the caller keeps
    strays: int = 0  # cells that lie apart from the rest, and are joined only to the nearest
    is_doubtful: bool = False  # whether they could be a sheet or a solid


def arrange_cells(given: ArrayLike, ids: Sequence[str], kind: str | None = None) -> Arrangement:
    """Classify the points and connect neighbours, but not across concavities and holes.

    `kind` forces "sheet" or "solid". `ids` name the cells in errors.
    """
    points = triangulation.checked_points(given)
    if len(points) < 2:
        raise JaxfilterError("Give at least two points.")
    flat = triangulation.project_to_span(points, float(np.median(_nearest_distances(points, ids))))
    if flat.shape[1] == 1:
        order = flat[:, 0].argsort()
        return _by_voronoi("in a row", points, links_of(np.c_[order[:-1], order[1:]], len(flat)), 1)
    if kind is not None:
        return (
            _sheet(points)
            if flat.shape[1] == 3 and kind == "sheet"
            else _space_filling(points, flat)
        )
    roughness, (low, high) = _roughness(points), _DOUBTFUL_ROUGHNESS
    found = _chain(points)
    if found is None and flat.shape[1] == 3:
        found = _sheet_if_any(points, roughness)
    return (found or _space_filling(points, flat))._replace(is_doubtful=low < roughness < high)


def delaunay_cells(given: ArrayLike) -> Arrangement:
    """Connect all Delaunay neighbours; for a sheet in 3D, those within the surface."""
    points = triangulation.checked_points(given)
    if points.shape[1] == 3 and len(points) >= _MIN_SURFACE_POINTS:
        _nearest_distances(points, [str(i) for i in range(len(points))])
        if (sheet := _sheet_if_any(points, _roughness(points))) is not None:
            return sheet
    links = triangulation.neighbours(triangulation.triangulate(points))
    return _by_voronoi("", points, links, None)


def _roughness(points: Points) -> float:
    """Return the points' median roughness, or inf if they are not in 3D or are too few."""
    if points.shape[1] < 3 or len(points) < _MIN_SURFACE_POINTS:
        return np.inf
    return float(np.median(fit_tangent_planes(points).roughness))


def _nearest_distances(points: Points, ids: Sequence[str]) -> np.ndarray:
    """Return each point's distance to its nearest neighbour, or raise if two coincide."""
    distances, pairs = KDTree(points).query(points, 2)
    if not distances[:, 1].all():
        pair = pairs[distances[:, 1].argmin()]
        raise JaxfilterError(
            f"The cells {ids[pair[0]]} and {ids[pair[1]]} are at one place, and so coincide."
        )
    return distances[:, 1]


def _by_voronoi(name: str, points: Points, links: Links, dimensions: int | None) -> Arrangement:
    anatomy = Anatomy(points, dimensions=dimensions)
    return Arrangement(name, links, anatomy, lambda kept: CellVolumes(*voronoi_cells(points, kept)))


def _space_filling(points: Points, flat: Points) -> Arrangement:
    """Arrange cells that fill part of a plane or of space. `flat` are their coordinates there."""
    distances, pairs = KDTree(flat).query(flat, 2)
    links = triangulation.within_outline(flat) + links_of(pairs, len(flat))  # none is left alone
    name = "in a solid" if flat.shape[1] == 3 else "in a plane"
    strays = distances[:, 1] > triangulation.HOLE_LENGTH * local_spacing(flat, flat.shape[1])
    return _by_voronoi(name, points, links.sign(), flat.shape[1])._replace(strays=int(strays.sum()))


def _chain(points: Points) -> Arrangement | None:
    """Arrange the cells as a curved or closed row, such as a section of an embryo, if they are."""
    if len(points) < _MIN_SURFACE_POINTS:
        return None
    distances, nearest = KDTree(points).query(points, 7)
    directions = (points[nearest[:, 1:]] - points[:, None]) / distances[:, 1:, None]
    cosines = (directions @ directions[:, 0, :, None])[..., 0]
    if np.quantile(np.abs(cosines[:, :4]).mean(axis=1), 0.1) < _STRAIGHT:
        return None
    cells, opposite = np.arange(len(points)), 1 + (cosines < 0).argmax(axis=1)
    spacing = np.median(distances[nearest, 2], axis=1)
    is_near = distances[cells, opposite] < triangulation.HOLE_LENGTH * spacing
    pairs = np.r_[nearest[:, :2], np.c_[cells, nearest[cells, opposite]][is_near]]
    links = links_of(pairs, len(points))
    if connected_components(links)[0] > 1 or links.sum(axis=1).max() > 2:
        return None

    def volumes(kept: Links) -> CellVolumes:
        return CellVolumes(kept, _times_edge_lengths(points, links).sum(axis=1) / links.sum(axis=1))

    return Arrangement("in a chain", links, Anatomy(points, dimensions=1), volumes)


def _sheet_if_any(points: Points, roughness: float) -> Arrangement | None:
    """Arrange the cells as a curved sheet, or return None if they form a solid."""
    if roughness > _SHEET_ROUGHNESS:
        return None
    sheet = _sheet(points)
    # The layers of a solid of tall cells look like sheets too.
    _, piece = connected_components(sheet.links)
    if np.bincount(piece).max() < 0.6 * len(points):
        solid = _space_filling(points, points)
        return None if connected_components(solid.links)[0] == 1 else sheet
    return sheet


def _sheet(points: Points) -> Arrangement:
    """Triangulate a curved sheet. Lengths are taken on the smoothed surface, as depths scatter."""
    distances, pairs = KDTree(points).query(points, 2)
    gaps, spacing = distances[:, 1], local_spacing(points, 2)
    # Irregular cells leave wider gaps by chance.
    allowance = 1 + min(float(np.std(gaps / spacing) / np.mean(gaps / spacing)), 0.6)
    on = np.flatnonzero(gaps < _STRAY * allowance * spacing)
    surface, feet = fit_tangent_planes(points[on]), points.copy()
    feet[on] = surface.feet
    longest = triangulation.HOLE_LENGTH * allowance * local_spacing(surface.feet, 2)
    triangles = on[reconstruct_surface(surface, longest)]
    is_kept = triangulation.peel_simplices(feet, triangles, _adjacent(triangles), spacing, np.inf)
    triangles = triangles[is_kept]
    if not len(triangles):
        raise JaxfilterError("The points lie on no surface, as far as their neighbours show.")
    strays = links_of(pairs[off := np.setdiff1d(pairs[:, 0], triangles)], len(points))
    links = (_without_diagonals(points, triangles) + strays).sign()

    def volumes(kept: Links) -> CellVolumes:
        contacts, areas = surface_volumes(points, triangles, feet)
        return CellVolumes(contacts + _HEXAGON_SIDE * np.median(spacing) * strays, areas)

    anatomy = Anatomy(points, triangles=triangles, dimensions=2)
    return Arrangement("on a surface", links, anatomy, volumes, len(off))


def surface_volumes(
    points: Points, triangles: Triangles, smoothed: Points | None = None
) -> CellVolumes:
    """Return the control volumes that give the cotangent Laplace-Beltrami operator.

    A cell that is in no triangle gets the median area.
    """
    weights, areas = cotangent_weights(points if smoothed is None else smoothed, triangles)
    areas = np.where(areas > 0, areas, np.median(areas[areas > 0]))
    return CellVolumes(_times_edge_lengths(points, weights), areas)


def _times_edge_lengths(points: Points, weights: Links) -> Links:
    """Multiply each edge's weight by its length."""
    edges = weights.tocoo()
    return Links((edges.data * edge_lengths(points, edges), edges.coords), edges.shape)


def _facing_edges(triangles: Triangles) -> np.ndarray:
    """Return the two vertices of the edge opposite each corner of each triangle."""
    return np.stack([np.roll(triangles, 1, 1), np.roll(triangles, 2, 1)], axis=-1).reshape(-1, 2)


def _facing_corners(triangles: Triangles) -> np.ndarray:
    """Return the corner across each corner's opposite edge, or -1. Corner c of t is 3t + c."""
    edges = np.sort(_facing_edges(triangles), axis=1)
    order = np.lexsort(edges.T)
    shared = np.flatnonzero((np.diff(edges[order], axis=0) == 0).all(axis=1))
    across = np.full(len(edges), -1)
    across[order[shared]], across[order[shared + 1]] = order[shared + 1], order[shared]
    return across


def _adjacent(triangles: Triangles) -> np.ndarray:
    """Return the triangle opposite each corner of each triangle, or -1."""
    return _facing_corners(triangles).reshape(-1, 3) // 3


def _without_diagonals(points: Points, triangles: Triangles) -> Links:
    """Return the triangles' edges, except the arbitrary diagonals of a square lattice."""
    edges, across = _facing_edges(triangles), _facing_corners(triangles)
    arms = points[edges] - points[triangles.reshape(-1, 1)]
    arms /= np.linalg.norm(arms, axis=2, keepdims=True)
    # The tolerance on the cosine admits coordinates that were rounded in a file.
    is_right = np.abs((arms[:, 0] * arms[:, 1]).sum(axis=1)) < 1e-3
    is_diagonal = is_right & is_right[across] & (across >= 0)
    # A few right angles may occur by chance, so they count only if they are common.
    return links_of(edges[~is_diagonal] if is_diagonal.mean() > 0.02 else edges, len(points))
