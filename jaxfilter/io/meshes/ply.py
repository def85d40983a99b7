"""Read PLY meshes, as text or binary.

meshio is not used: it fails on a binary file whose faces have colours or labels, as MeshLab's
and MorphoGraphX's do, and never returns from a header that is cut short.
"""

import struct
from typing import NamedTuple

import numpy as np

from jaxfilter.io.meshes.mesh import Mesh, group_faces

_TYPE_NAMES = (
    "char uchar short ushort int uint float double "
    "int8 uint8 int16 uint16 int32 uint32 float32 float64 int64 uint64"
)
_CODES = dict(zip(_TYPE_NAMES.split(), "bBhHiIfd" * 2 + "qQ", strict=True))
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_CUT_SHORT = "it is cut short. Copy it again."


class _PlyProperty(NamedTuple):
    """A property of a PLY element: one number, or a list of numbers preceded by its length."""

    name: str
    code: str  # as `struct` writes its type
    count_code: str | None  # if it is a list


class _PlyElement(NamedTuple):
    """A PLY element, such as "vertex" or "face": its number of records and their properties."""

    size: int
    properties: list[_PlyProperty]


class _PlyBody:
    """A cursor over the numbers that follow the header."""

    def __init__(self, content: bytes, form: str) -> None:
        self._order, self._offset = "" if form == "ascii" else _BYTE_ORDERS[form], 0
        self._bytes, self._words = content, [] if self._order else content.split()

    def take(self, codes: str) -> tuple[float, ...]:
        """Read the next numbers, one for each `struct` type code."""
        start = self._offset
        self._offset += struct.calcsize(self._order + codes) if self._order else len(codes)
        if self._offset > len(self._words or self._bytes):
            raise ValueError(_CUT_SHORT)
        if self._order:
            return struct.unpack_from(self._order + codes, self._bytes, start)
        return tuple(map(float, self._words[start : self._offset]))

    def value(self, of: _PlyProperty) -> float | tuple[float, ...]:
        """Read the next value of a property."""
        if of.count_code is None:
            return self.take(of.code)[0]
        return self.take(of.code * min(int(self.take(of.count_code)[0]), len(self._bytes)))


def read_ply(content: bytes) -> Mesh:
    header, end, rest = content.partition(b"end_header")
    if not end:
        raise ValueError(_CUT_SHORT)
    form, elements = _parse_header(header.decode("latin-1"))
    body, columns = _PlyBody(rest.partition(b"\n")[2], form), {}
    for name, (size, properties) in elements.items():
        rows = [[body.value(each) for each in properties] for _ in range(size * bool(properties))]
        columns[name] = {p.name: [row[i] for row in rows] for i, p in enumerate(properties)}
    vertex, face = columns.get("vertex", {}), columns.get("face", {})
    points = np.array([vertex.pop(axis) for axis in "xyz" if axis in vertex]).T
    faces = face.get("vertex_indices", face.get("vertex_index", []))
    data = {name: values for name, values in vertex.items() if not np.ndim(values[:1]) > 1}
    return Mesh(points, group_faces(faces), {k: np.array(v) for k, v in data.items()})  # type: ignore[arg-type]


def _parse_header(text: str) -> tuple[str, dict[str, _PlyElement]]:
    """Parse the header into the name of the format and the elements by name."""
    form, elements, properties = "", dict[str, _PlyElement](), list[_PlyProperty]()
    for keyword, *words in filter(None, map(str.split, text.split("\n"))):
        if keyword == "format":
            form = words[0]
        elif keyword == "element":
            elements[words[0]] = _PlyElement(int(words[1]), properties := [])
        elif keyword == "property" and words[0] == "list":
            properties.append(_PlyProperty(words[3], _CODES[words[2]], _CODES[words[1]]))
        elif keyword == "property":
            properties.append(_PlyProperty(" ".join(words[1:]), _CODES[words[0]], None))
    return form, elements
