"""Write fields on a surface as a VTK file."""

from collections.abc import Mapping
from xml.sax.saxutils import escape

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import PathLike, writing
from jaxfilter.tissue.geometry import Geometry


def write_surface(path: PathLike, fields: Mapping[str, np.ndarray], cells: Geometry | None) -> None:
    """Write the tissue's triangles as a .vtu file, with each field as data on the vertices."""
    import meshio

    if cells is None or cells.anatomy.triangles is None:
        raise JaxfilterError("A .vtu file needs a tissue that is a surface in 3D. Use .csv.")
    if any(values.shape != cells.shape for values in fields.values()):
        raise JaxfilterError("A .vtu file holds one frame. For several, use a tidy table.")
    # meshio writes names as they are given, in the system's encoding.
    data = {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): v.astype(float)
        for name, v in fields.items()
    }
    mesh = meshio.Mesh(cells.positions, [("triangle", cells.anatomy.triangles)], data)
    with writing(path) as partial:
        meshio.vtu.write(partial, mesh)
