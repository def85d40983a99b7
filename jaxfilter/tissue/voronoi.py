"""Bounded Voronoi regions of cell centres, as the control volumes of a finite-volume scheme."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, Delaunay, KDTree, Voronoi

from jaxfilter.tissue import triangulation
from jaxfilter.tissue.triangulation import HOLE_LENGTH, Points

_OPEN = 0.9  # of a spacing: a place this far from every centre lies outside the tissue


def voronoi_cells(points: Points, links: csr_array) -> tuple[csr_array, Float[np.ndarray, " cell"]]:
    """Return the size of the face that each pair of regions shares, and the size of each region.

    The outline lies half a spacing beyond the outer centres, so that a lattice gets equal cells. It
    also follows the concavities and holes that no link crosses.
    """
    # Among irregular points, the nearest is closer than a typical neighbour, and the second is not.
    count = len(points)
    spacing = float(np.median(KDTree(points).query(points, 3)[0][:, 1 + (count > 4)]))
    flat = triangulation.project_to_span(points, spacing)
    if flat.shape[1] == 1:
        order = flat[:, 0].argsort()
        gaps = np.pad(np.diff(flat[order, 0]), 1, "edge")
        return links, (gaps[1:] + gaps[:-1])[order.argsort()] / 2
    diagram = _bounded_diagram(flat, _ghost_points(flat, links, spacing), spacing)
    every, (pairs, ridge, corners) = diagram.points, _ridges(diagram, count)
    normals = every[pairs[:, 0]] - every[pairs[:, 1]]
    faces = _face_sizes(diagram.vertices[corners], ridge, normals)
    cones = faces * np.linalg.norm(normals, axis=1) / (2 * flat.shape[1])
    sizes = np.bincount(pairs.ravel(), cones.repeat(2))[:count]
    faces[faces < 1e-9 * spacing ** (flat.shape[1] - 1)] = 0  # regions that meet at a corner
    shared = csr_array((faces, tuple(pairs.T)), (len(every),) * 2)[:count, :count]
    return (shared + shared.T).tocsr(), sizes


def _ridges(diagram: Voronoi, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs that share a face with one of the first `count` points in them.

    Also return, for each corner of those faces, the index of its pair and of its Voronoi vertex.
    """
    ours = np.flatnonzero(diagram.ridge_points.min(axis=1) < count)
    corners = [diagram.ridge_vertices[i] for i in ours.tolist()]
    ridge = np.repeat(np.arange(len(ours)), list(map(len, corners)))
    return diagram.ridge_points[ours], ridge, np.fromiter(itertools.chain(*corners), int)


def _bounded_diagram(points: Points, others: Points, spacing: float) -> Voronoi:
    """Return the Voronoi diagram with the regions clipped to the padded convex hull.

    A region that crosses a plane of the hull is cut there by adding its point's mirror image.
    """
    planes = ConvexHull(points).equations
    planes = planes[np.unique(planes.round(9), axis=0, return_index=True)[1]]
    normals, offsets = planes[:, :-1], planes[:, -1] - spacing / 2
    mirrored = np.zeros((0, 2), int)  # a point and a plane in each row
    while True:
        cell, plane = mirrored.T
        heights = (points[cell] * normals[plane]).sum(axis=1) + offsets[plane]
        beyond = np.r_[points[cell] - 2 * heights[:, None] * normals[plane], others]
        beyond = beyond[np.unique((beyond / spacing).round(6), axis=0, return_index=True)[1]]
        diagram = Voronoi(np.r_[points, beyond, triangulation.distant_box(points, spacing)])
        pairs, ridge, corners = _ridges(diagram, len(points))
        crossed = []  # for each vertex, the plane that it is farthest beyond, or -1
        for part in np.array_split(diagram.vertices, 1 + len(points) // 500):
            heights = part @ normals.T + offsets
            # A vertex that lies on a plane, up to rounding, does not cross it.
            crossed += np.where(heights.max(1) > 1e-6 * spacing, heights.argmax(1), -1).tolist()
        wanted = np.c_[pairs[ridge].ravel(), np.take(crossed, corners).repeat(2)]
        wanted = wanted[(wanted[:, 0] < len(points)) & (wanted[:, 1] >= 0)]
        if len(more := np.unique(np.r_[mirrored, wanted], axis=0)) == len(mirrored):
            return diagram
        mirrored = more


def _ghost_points(points: Points, links: csr_array, spacing: float) -> Points:
    """Return points whose regions fill concavities and holes, a spacing beyond the cells there."""
    mesh, tree = triangulation.triangulate(points), KDTree(points)
    if not (cut := _cut_edges(mesh, links, spacing)).nnz:
        return points[:0]
    (starts, ends), (cells, outward) = cut.nonzero(), _open_sides(mesh, cut)
    origins = points[np.r_[starts, cells]]
    directions = np.r_[points[ends] - points[starts], outward]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Irregular cells leave gaps and dents by chance, so a hollow among them must be deeper.
    gaps = tree.query(points, 2)[0][:, 1]
    scatter = np.subtract(*np.quantile(gaps, [0.75, 0.25])) / np.median(gaps)
    reach, depth = spacing * (1 + 2 * scatter), spacing * (1 + 3 * scatter)
    is_hollow = tree.query(origins + reach * directions)[0] > _OPEN * reach
    is_hollow &= tree.query(origins + depth * directions)[0] > _OPEN * depth
    origins, directions = origins[is_hollow], directions[is_hollow]
    # And a dent that opens onto the hull within that depth is only roughness.
    within = min(depth, 9 * scatter * spacing)
    is_inside = mesh.find_simplex(origins + within * directions, tol=1e-6) >= 0
    return (origins + reach * directions)[is_inside]


def _cut_edges(mesh: Delaunay, links: csr_array, spacing: float) -> csr_array:
    """Return the Delaunay edges that `links` omits, except short diagonals of cocircular points."""
    edges = triangulation.simplex_edges(mesh.simplices)
    is_long = np.linalg.norm(np.subtract(*mesh.points[edges.T]), axis=1) > HOLE_LENGTH * spacing
    return (
        triangulation.neighbours(mesh) + triangulation.links_of(edges[is_long], mesh.npoints) != 0
    ) > (links != 0)


def _open_sides(mesh: Delaunay, cut: csr_array) -> tuple[np.ndarray, Points]:
    """Return the corners of the facets between whole and cut simplices, and outward normals."""
    corners, count = mesh.simplices, mesh.ndim + 1
    pairs = itertools.combinations(range(count), 2)
    is_cut = np.any([cut[corners[:, i], corners[:, j]] for i, j in pairs], axis=0)
    simplex, apex = np.nonzero(np.append(is_cut, False)[mesh.neighbors] & ~is_cut[:, None])
    facets = corners[simplex[:, None], (apex[:, None] + np.arange(1, count)) % count]
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = np.linalg.svd(sides)[2][:, -1]
    away = np.vecdot(normals, mesh.points[facets[:, 0]] - mesh.points[corners[simplex, apex]])
    normals *= np.where(away < 0, -1, 1)[:, None]
    return facets.ravel(), normals.repeat(count - 1, axis=0)


def _face_sizes(corners: Points, ridge: np.ndarray, normals: Points) -> Float[np.ndarray, " ridge"]:
    """Return the length of each side in 2D, or the area of each convex face in 3D."""
    if corners.shape[1] == 2:
        return np.linalg.norm(corners[::2] - corners[1::2], axis=1)
    counts = np.bincount(ridge)
    firsts = np.cumsum(counts) - counts
    spokes = corners - (np.add.reduceat(corners, firsts) / counts[:, None])[ridge]
    normal = (normals / np.linalg.norm(normals, axis=1, keepdims=True))[ridge]
    first = spokes[firsts][ridge]
    angles = np.arctan2(np.vecdot(spokes, np.cross(normal, first)), np.vecdot(spokes, first))
    spokes = spokes[np.lexsort((angles, ridge))]
    following = np.arange(len(ridge)) + 1
    following[firsts + counts - 1] = firsts
    return np.abs(np.bincount(ridge, np.vecdot(np.cross(spokes, spokes[following]), normal))) / 2
