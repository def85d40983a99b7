"""Identify a file's format by its content, and refuse unsupported formats with a remedy."""

import re
import zipfile
from pathlib import Path

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import decoded_head, reading

IMAGES = ("PNG", "JPEG", "TIFF")
ARRAYS = ("NPY", "NPZ", "MATLAB")
TABLES = ("text", "Excel")
FIELD_SUFFIXES = (".csv", ".npy", ".tif", ".tiff", ".vtu")  # that `save_field` writes
MESHES = ("OBJ", "OFF", "PLY", "STL", "VTK", "VTK XML")

_AS_TIFF = "Open it in Fiji or its own program, and save it as TIFF."
_AS_CSV = "Save the table as CSV or xlsx."
_AS_GRAPHML = "Export it as GraphML or as a CSV edge list, as Gephi, NetworkX and igraph can."
_FROM_MESH = "Export it as PLY, or the cells' centroids as a CSV table."
_FROM_HDF5 = "Write the array that you want as NPY or TIFF, with h5py or Fiji."
_UNPACK = "Unpack it first."

# Each row is a format, a pattern for the file's first bytes, and a remedy if the format is refused.
# The first match decides.
_BINARY = (
    ("NPY", rb"\x93NUMPY", ""),
    ("PNG", rb"\x89PNG", ""),
    ("JPEG", rb"\xff\xd8\xff", ""),
    ("TIFF", rb"II[*+]\0|MM\0[*+]", ""),
    ("MATLAB 7.3", rb"MATLAB 7\.3", "In MATLAB, save it again with save(name, '-v7')."),
    ("MATLAB", rb"MATLAB 5\.0", ""),
    ("ZIP", rb"PK\x03\x04", ""),
    ("HDF5", rb"\x89HDF", _FROM_HDF5),
    ("NetCDF", rb"CDF[\x01\x02\x05]", "Write the array that you want as NPY, with xarray."),
    (
        "pickle",
        rb"\x80[\x02-\x05]",
        "Pickles can run code, and are never loaded. Save it as NPY or CSV.",
    ),
    ("Excel 97 (xls) or other OLE", rb"\xd0\xcf\x11\xe0", f"{_AS_CSV} Save an image as TIFF."),
    ("Parquet", rb"PAR1", _AS_CSV),
    ("Arrow or Feather", rb"ARROW1|FEA1", _AS_CSV),
    ("SQLite", rb"SQLite format 3", _AS_CSV),
    ("R data", rb"RD[XA][23]\n|X\n\0\0\0", "In R, write it with write.csv."),
    ("gzip", rb"\x1f\x8b", f"{_UNPACK} Write R's rds or RData files with write.csv."),
    ("compressed", rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a", _UNPACK),
    ("Zeiss CZI", rb"ZISRAWFILE", _AS_TIFF),
    ("Nikon ND2", rb"\xda\xce\xbe\x0a", _AS_TIFF),
    ("Leica LIF", rb"\x70\0\0\0....\x2a", _AS_TIFF),
    ("NRRD", rb"NRRD000", _AS_TIFF),
    ("NIfTI", rb".{344}n[+i]1\0", _AS_TIFF),
    ("DICOM", rb".{128}DICM", _AS_TIFF),
    ("MRC", rb"(?=.{0,15}\0).{208}MAP ", _AS_TIFF),
    ("GIF", rb"GIF8[79]a", _AS_TIFF),
    ("BMP", rb"BM....\0\0\0\0", _AS_TIFF),
    ("WebP", rb"RIFF....WEBP", _AS_TIFF),
    ("JPEG 2000", rb"\0\0\0\x0cjP  ", _AS_TIFF),
    ("video or HEIF", rb"RIFF....AVI |....ftyp", _AS_TIFF),
    ("PDF", rb"%PDF-", "Export the picture as PNG or TIFF, or the table as CSV."),
    ("ImageJ ROI", rb"Iout\0", "In Fiji, draw the ROIs as a label image, and save that as TIFF."),
    ("MorphoGraphX mesh", rb"MGXM", _FROM_MESH),
    ("glTF or FBX", rb"glTF\x02|Kaydara FBX", _FROM_MESH),
    # Version 4 has no signature. It begins with a type, two sizes, a flag and a name's length.
    ("MATLAB", rb"[\0-\x34]\0\0\0...\0...\0[\0\x01]\0\0\0[\x02-\x40]\0\0\0\w+\0", ""),
)
_TEXT = (
    ("Matrix Market", r"%%MatrixMarket", ""),
    ("GraphML", r"<.*?<?graphml\b", ""),
    ("GEXF", r"<.*?<?gexf\b", _AS_GRAPHML),
    ("VTK XML", r"<(.*?<)?VTKFile\b[^>]*(PolyData|UnstructuredGrid)", ""),
    (
        "VTK image or collection",
        r"<(.*?<)?VTKFile\b",
        "Save a surface as VTP, or an image as TIFF.",
    ),
    ("SVG", r"<.*?<?svg\b", "Export it as a label image, in PNG or TIFF."),
    ("TrackMate XML", r"<.*?<?TrackMate\b", "In TrackMate, export the spots as CSV."),
    ("XML or HTML", r"<(\?xml|!DOCTYPE|html)", _AS_CSV),
    ("GeoJSON", r'[\[{].*?"type"\s*:\s*"Feature', "Export a label image, or the centroids as CSV."),
    ("JSON", r'\{\s*["}]|\[\s*([\[{"\]]|[-0-9][-+.,0-9eE\s]*(\]|$))', ""),
    ("GML", r"(Creator\s.*?)?graph\s*\[", _AS_GRAPHML),
    ("Graphviz DOT", r'(strict\s+)?(di)?graph\s*[\w"]*\s*\{', _AS_GRAPHML),
    ("Pajek", r"(?i:\*(network|vertices)\s)", _AS_GRAPHML),
    ("OFF", r"(#[^\r\n]*[\r\n]\s*)*(ST)?C?N?OFF[\s\d#]", ""),
    ("PLY", r"ply\s+(format|comment) ", ""),
    ("VTK", r"# vtk DataFile", ""),
    ("STL", r"(?i:solid\b[^\r\n]*[\r\n]\s*facet)", ""),
    (
        "OBJ",
        r"(.*[\r\n])?[ \t]*v([ \t]+[-+.,0-9eE]+){3,7}[ \t]*(#[^\n]*)?[\r\n]\s*(v[tn]?\s|#)",
        "",
    ),
    ("Gmsh", r"\$MeshFormat", "Export its surface as STL or VTK."),
)
# These patterns match the name of a member of the archive.
_IN_ZIP = (
    ("Excel", r"xl/workbook\.xml", ""),
    ("NPZ", r".*\.npy", ""),
    ("Excel binary (xlsb)", r"xl/workbook\.bin", _AS_CSV),
    ("OpenDocument (ods)", r"content\.xml", _AS_CSV),
    (
        "ImageJ ROI set",
        r".*\.roi",
        "In Fiji, draw the ROIs as a label image, and save that as TIFF.",
    ),
    ("Word or PowerPoint", r"(word|ppt)/.*", _AS_CSV),
    ("ZIP", r".*", _UNPACK),
)


def file_kind(path: Path) -> str:
    """Return the name of the file's format, or "text" if it has no known signature.

    Raises an error for a format that is recognized but cannot be read.
    """
    with reading(path, "a file"), path.open("rb") as file:
        head = file.read(2048)
        # Binary STL has no signature, but 50 bytes for each of the triangles that it counts.
        if path.stat().st_size == 84 + 50 * int.from_bytes(head[80:84], "little") > 84:
            return "STL"
        # An OBJ file may begin with pages of comments.
        text = decoded_head(head + file.read(2**16) if head.startswith(b"#") else head)
    matches = [row for row in _BINARY if re.match(row[1], head, re.DOTALL)]
    found = [(kind, remedy) for kind, _, remedy in matches]
    found += [(kind, remedy) for kind, mark, remedy in _TEXT if re.match(mark, text, re.DOTALL)]
    if found and found[0][0] == "ZIP":
        with reading(path, "a ZIP archive"), zipfile.ZipFile(path) as archive:
            names = archive.namelist() or [""]
        found = [(k, fix) for k, mark, fix in _IN_ZIP if any(re.match(mark, n) for n in names)]
    kind, remedy = found[0] if found else ("text", "")
    if remedy:
        raise JaxfilterError(f"{path} is in the {kind} format, which cannot be read. {remedy}")
    return kind
