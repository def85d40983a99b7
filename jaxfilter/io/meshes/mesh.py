"""The in-memory form that every mesh format is read into, and the reader based on meshio."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Mesh(NamedTuple):
    """A polygonal surface: its vertices, its faces, and named values on the vertices."""

    points: Float[np.ndarray, "vertex axis"]
    faces: list[Int[np.ndarray, "face corner"]]  # in blocks of one size, counted from 0
    data: Mapping[str, np.ndarray]  # with a value for each vertex
    first: int = 0  # the number that the format gives its first vertex


def group_faces(faces: Iterable[Sequence[int]]) -> list[np.ndarray]:
    """Group faces into one array for each number of corners. Points and lines are dropped."""
    by_size: dict[int, list[Sequence[int]]] = {}
    for face in faces:
        by_size.setdefault(len(face), []).append(face)
    return [np.array(block, np.int64) for size, block in by_size.items() if size > 2]


def read_with_meshio(content: bytes, form: str) -> Mesh:
    """Parse a file's content with meshio's reader for the format `form`."""
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / f"mesh.{form}").write_bytes(content)
        try:  # `meshio.read` would end the process if the file is damaged
            mesh = getattr(meshio, form).read(file)
        except Exception as error:
            raise ValueError(f"it is damaged or cut short ({error!r}). Export it again.") from error
    others = {block.type for block in mesh.cells if len(block)} - {"vertex", "line"}
    if others := others - {"triangle", "quad", "polygon"}:
        raise ValueError(
            f"it has {', '.join(sorted(others))} cells, and is no surface of flat faces. Extract "
            "its surface and triangulate it, as ParaView can."
        )
    blocks = [block.data for block in mesh.cells if len(block) and block.data.shape[1] > 2]
    faces = [
        np.concatenate([block for block in blocks if block.shape[1] == size]).astype(np.int64)
        for size in sorted({block.shape[1] for block in blocks})
    ]
    return Mesh(np.asarray(mesh.points, float), faces, mesh.point_data)
