"""Turn a surface mesh into a tissue: a cell for each vertex, joined along the faces' edges."""

from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.io.meshes.mesh import Mesh
from jaxfilter.io.tissues.data import TissueData
from jaxfilter.tissue.arrangement import surface_volumes
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.tissue.triangulation import links_of

_COINCIDENT = 1e-4  # vertices closer than this fraction of the median edge are merged


def from_mesh(path: Path, mesh: Mesh) -> TissueData:
    """Return the tissue of a mesh, with coincident vertices merged, as along a texture's seam."""
    if not mesh.faces:
        raise JaxfilterError(
            f"{path} has no faces. If it is cut short, copy it again. If its vertices are the "
            "cells' centres, pass kind='centroids'."
        )
    kept, cell = _merge_vertices(mesh)
    if copies := len(cell) - len(kept):
        warn(
            f"{path}: {copies:,} vertices lie on others, as along a seam, and each is one cell "
            "with the first of them. Merge them in the file to keep a cell for each vertex."
        )
    points, faces = mesh.points[kept], [cell[block] for block in mesh.faces]
    edges, triangles = _edges(faces), _triangles(faces)
    if not len(triangles):
        raise JaxfilterError(f"{path}: no face has three different corners.")
    anatomy = Anatomy(points, tuple(map(str, (kept + mesh.first).tolist())), dimensions=2)
    if points.shape[1] == 3 and np.ptp(points[:, 2]):
        anatomy = anatomy._replace(triangles=triangles)
    else:
        anatomy = anatomy._replace(positions=points[:, :2])
    links = links_of(edges[edges[:, 0] != edges[:, 1]], len(points))
    return TissueData("a mesh", links, anatomy, lambda: surface_volumes(points, triangles))


def _edges(faces: list[np.ndarray]) -> np.ndarray:
    """Return the pair of vertices of each edge of each face."""
    return np.concatenate([np.c_[block.ravel(), np.roll(block, 1, 1).ravel()] for block in faces])


def _merge_vertices(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Merge coincident vertices. Return those kept, and each vertex's index among them."""
    distinct, index = np.unique(mesh.points, axis=0, return_inverse=True)
    lengths = np.linalg.norm(np.diff(mesh.points[_edges(mesh.faces)], axis=1), axis=2)
    pairs = KDTree(distinct).query_pairs(_COINCIDENT * np.median(lengths), output_type="ndarray")
    group = connected_components(links_of(pairs, len(distinct)))[1][index.ravel()]
    firsts = np.unique(group, return_index=True)[1]
    return np.sort(firsts), firsts.argsort().argsort()[group]


def _triangles(faces: list[np.ndarray]) -> np.ndarray:
    """Triangulate each face as a fan, dropping duplicate and degenerate triangles."""
    fans = np.concatenate([b[:, [0, i - 1, i]] for b in faces for i in range(2, b.shape[1])])
    corners = np.sort(fans, axis=1)
    once = np.sort(np.unique(corners, axis=0, return_index=True)[1])
    return fans[once[np.diff(corners[once], axis=1).all(axis=1)]]
