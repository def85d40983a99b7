"""Read VTK meshes with meshio.

meshio reads only unstructured grids, and most surfaces are saved as PolyData, so those are first
rewritten as a grid of polygons.
"""

import base64
import re

import numpy as np

from jaxfilter.io.meshes.mesh import Mesh, read_with_meshio

_POLYGON = 7  # VTK's number for this type of cell
_STRIPS = "it has triangle strips. Triangulate it, as ParaView can."


def read_legacy(content: bytes) -> Mesh:
    """Read the legacy .vtk format."""
    if b"DATASET POLYDATA" in content[:1000]:
        content = _legacy_grid(content)
    # The values of the faces are not needed. meshio knows no normals or texture coordinates.
    content = re.sub(rb"(?s)\nCELL_DATA \d.*?(?=\nPOINT_DATA \d|\Z)", b"\n", content)
    content = re.sub(rb"\nNORMALS ", b"\nVECTORS ", content)
    content = re.sub(rb"\nTEXTURE_COORDINATES (\S+) (\d)", rb"\nFIELD - 1\n\1 \2 POINTS", content)
    count = re.search(rb"\nPOINT_DATA (\d+)", content)
    content = re.sub(rb"(?<= \d )POINTS", count[1], content) if count else content
    return read_with_meshio(content, "vtk")


def _legacy_grid(content: bytes) -> bytes:
    """Rewrite a legacy POLYDATA file as an UNSTRUCTURED_GRID."""
    if re.search(rb"\nTRIANGLE_STRIPS \d", content):
        raise ValueError(_STRIPS)
    after = rb"(?=\n(POLYGONS|CELL_DATA|POINT_DATA) \d|\Z)"
    content = re.sub(rb"(?s)\n(VERTICES|LINES) \d+ \d.*?" + after, b"\n", content)
    is_text = content.split(b"\n", 3)[2].strip().upper() == b"ASCII"
    one = b"%d\n" % _POLYGON if is_text else _POLYGON.to_bytes(4)
    if not (found := re.search(rb"\nPOLYGONS (\d+)( \d+\s+(OFFSETS)?)", content)):
        raise ValueError("it has no polygons. Save its points as a CSV table of centroids.")
    count = min(int(found[1]), len(content)) - bool(found[3])  # there is one offset more
    cells = b"\nCELL_TYPES %d\n%b\nCELLS %b%b" % (count, one * count, found[1], found[2])
    return content.replace(found[0], cells, 1).replace(b"T POLYDATA", b"T UNSTRUCTURED_GRID", 1)


def read_xml(content: bytes) -> Mesh:
    """Read the XML formats, .vtp and .vtu."""
    tree, mark, appended = content.partition(b"<AppendedData")
    if b"<PolyData" in tree:
        tree = re.sub(rb"(?s)<Piece\b.*?</Piece>", _piece_as_grid, tree)
        tree = re.sub(rb"""(?<=[</"'])PolyData\b""", b"UnstructuredGrid", tree)
    if re.match(rb"""\s+encoding=["']raw""", appended):
        tree, appended = _in_base64(tree, appended.partition(b"_")[2])
    return read_with_meshio(tree + mark + appended, "vtu")


def _in_base64(tree: bytes, data: bytes) -> tuple[bytes, bytes]:
    """Re-encode raw appended data as base64, and update the offsets in the XML.

    meshio's own conversion mixes up arrays when one's new offset is another's old one.
    """
    order = ">" if b"BigEndian" in tree else "<"
    word = np.dtype(order + ("u8" if re.search(rb"""header_type=["']UInt64""", tree) else "u4"))
    encoded = bytearray()

    def moved(match: re.Match[bytes]) -> bytes:
        start, offset = int(match[1]), len(encoded)
        first = int(np.frombuffer(data, word, 1, start)[0])
        if b"compressor=" in tree:  # the count of blocks, two sizes, and that of each block
            header = np.frombuffer(data, word, 3 + first, start)
            encoded.extend(base64.b64encode(header.tobytes()))
            start, size = start + header.nbytes, int(header[3:].sum())
        else:
            size = word.itemsize + first
        encoded.extend(base64.b64encode(data[start : start + size]))
        return b'offset="%d"' % offset

    tree = re.sub(rb"""offset=["']\s*(\d+)\s*["']""", moved, tree)
    return tree, b' encoding="base64">_%b</AppendedData></VTKFile>' % bytes(encoded)


def _piece_as_grid(match: re.Match[bytes]) -> bytes:
    """Rewrite one Piece of XML PolyData as a Piece of an UnstructuredGrid."""
    piece = match[0]
    if re.search(rb"""NumberOfStrips=["'][1-9]""", piece):
        raise ValueError(_STRIPS)
    if not (count := re.search(rb"""NumberOfPolys=["']([1-9]\d*)""", piece)):
        raise ValueError("it has no polygons. Save its points as a CSV table of centroids.")
    piece = re.sub(rb"(?s)<(Verts|Lines|Strips|CellData)\b(?:[^>]*/>|.*?</\1>)", b"", piece)
    types = b'<DataArray type="UInt8" Name="types" format="ascii">%b</DataArray></Cells>' % (
        b"%d " % _POLYGON * min(int(count[1]), 100_000_000)
    )
    piece = piece.replace(b"NumberOfPolys", b"NumberOfCells").replace(b"<Polys>", b"<Cells>")
    return piece.replace(b"</Polys>", types)
