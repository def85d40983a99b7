"""Read OBJ and OFF meshes.

meshio is not used: it refuses files with textures or colours, and OFF faces but triangles.
"""

import re

import numpy as np

from jaxfilter.io.meshes.mesh import Mesh, group_faces


def _lines(text: str) -> list[list[str]]:
    """Split text into lines of words, dropping comments and joining continued lines."""
    lines = re.sub(r"\\[ \t]*\n", " ", re.sub("#.*", "", text)).split("\n")
    return [words for line in lines if (words := line.split())]


def _coordinates(words: list[str]) -> list[float]:
    """Parse a vertex's coordinates, ignoring any colours or normals that follow them."""
    if len(words) < 3:
        raise ValueError(f"the vertex {' '.join(words)!r} lacks a coordinate. Copy the file again.")
    return [float(word.replace(",", ".")) for word in words[:3]]


def _corners(words: list[str], count: int = 3) -> list[str]:
    """Return a face's words, after checking that there are at least `count`."""
    if len(words) < count:
        raise ValueError(f"the face {' '.join(words)!r} lacks a corner. Copy the file again.")
    return words


def read_obj(text: str) -> Mesh:
    points: list[list[float]] = []
    faces = []
    for keyword, *words in _lines(text):
        if keyword == "v":
            points.append(_coordinates(words))
        elif keyword == "f":  # a negative index counts back from the latest vertex
            corners = (int(word.partition("/")[0]) for word in _corners(words))
            faces.append([i - 1 if i >= 0 else len(points) + i for i in corners])
    return Mesh(np.array(points), group_faces(faces), {}, first=1)


def read_off(text: str) -> Mesh:
    counts, *lines = _lines(re.sub("#.*", "", text).partition("OFF")[2])
    vertices, faces = map(int, counts[:2])
    if len(lines) != vertices + faces:
        raise ValueError(
            f"it lists {vertices} vertices and {faces} faces, but has {len(lines)} lines of them. "
            "Copy the file again."
        )
    corners = (_corners(words, int(size))[: int(size)] for size, *words in lines[vertices:])
    points = np.array([_coordinates(words) for words in lines[:vertices]])
    return Mesh(points, group_faces([*map(int, face)] for face in corners), {})
