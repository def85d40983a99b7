"""Tissues and fields from surface meshes."""

import struct

import meshio
import numpy as np
import pytest

import jaxfilter as jf
from tests.shapes import slowest, sphere_mesh

POINTS, TRIANGLES = sphere_mesh(500)
PYRAMID = np.array([[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 1, 1.5]])
FACES = [[0, 1, 4], [1, 2, 4], [0, 3, 2, 1], [2, 3, 4], [3, 0, 4]]


def lines(rows, form="{}"):
    return "".join(form.format(" ".join(map(str, row))) + "\n" for row in rows)


COUNTED = [[len(face), *face] for face in FACES]
PLY = (
    "ply\nformat {} 1.0\ncomment made up\nelement vertex 5\nproperty float x\nproperty float y\n"
    "property float z\nproperty short level\nelement face 5\nproperty list uchar int vertex_index\n"
    "property uchar red\nelement edge 0\nproperty int source\nend_header\n"
)
LEGACY = "# vtk DataFile Version {}\nmade up\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n"
OFFSETS, CORNERS = "3 6 10 13 16", lines(FACES)
FILES = {
    "textured obj": "# note\n" * 400
    + lines(PYRAMID, "v {} 1 0 0")
    + "vt 0 0\nvn 0 0 1\ng side\n"
    + lines([[f"{i + 1}/1/1" for i in face] for face in FACES], "f {}"),
    "relative obj": lines(PYRAMID, "v {}") + lines([np.array(f) - 5 for f in FACES], "f {}"),
    "coloured off": "# note\nCOFF\n\n5 5 0\n"
    + lines(PYRAMID, "{} 9 9 9 9")
    + lines(COUNTED, "{} 7"),
    "text ply": PLY.format("ascii") + lines(PYRAMID, "{} 3") + lines(COUNTED, "{} 200"),
    "binary ply": PLY.format("binary_big_endian").encode()
    + b"".join(struct.pack(">3fh", *point, 3) for point in PYRAMID)
    + b"".join(struct.pack(f">B{row[0]}iB", *row, 200) for row in COUNTED),
    "poly data 3": LEGACY.format("3.0")
    + f"{lines(PYRAMID)}LINES 1 3\n2 0 2\nPOLYGONS 5 21\n{lines(COUNTED)}"
    + f"POINT_DATA 5\nNORMALS n float\n{lines(PYRAMID)}",
    "poly data 5": LEGACY.format("5.1")
    + f"{lines(PYRAMID)}POLYGONS 6 16\nOFFSETS vtktypeint64\n0 {OFFSETS}\n"
    + f"CONNECTIVITY vtktypeint64\n{CORNERS}",
    "vtp": '<?xml version="1.0"?>\n<VTKFile type="PolyData"><PolyData>'
    '<Piece NumberOfPoints="5" NumberOfPolys="5"><Points>'
    f'<DataArray type="Float32" NumberOfComponents="3">{lines(PYRAMID)}</DataArray></Points>'
    '<Verts><DataArray type="Int64" Name="offsets"/></Verts><Polys>'
    f'<DataArray type="Int64" Name="connectivity">{CORNERS}</DataArray>'
    f'<DataArray type="Int64" Name="offsets">{OFFSETS}</DataArray></Polys></Piece>'
    "</PolyData></VTKFile>\n",
}
FILES["raw vtp"] = (
    FILES["vtp"]
    .replace(f'"3">{lines(PYRAMID)}', '"3" format="appended" offset="0">')
    .replace("</VTKFile>\n", '<AppendedData encoding="raw">_')
    .encode()
    + struct.pack("<I15f", 60, *PYRAMID.flat)
    + b"\n</AppendedData></VTKFile>"
)


@pytest.fixture
def load(tmp_path):
    def read(content, **options):
        (tmp_path / "m").write_bytes(content if isinstance(content, bytes) else content.encode())
        return jf.load_tissue(tmp_path / "m", **options)

    return read


@pytest.mark.parametrize(
    ("suffix", "options"),
    [(suffix, {}) for suffix in ("obj", "off", "vtu")]
    + [(suffix, {"binary": flag}) for suffix in ("ply", "stl", "vtk") for flag in (False, True)],
)
def test_a_sphere_has_its_harmonics(tmp_path, suffix, options):
    mesh = meshio.Mesh(10 * POINTS, [("triangle", TRIANGLES.astype("i4"))])
    mesh.write(path := tmp_path / f"embryo.{suffix}", **options)
    tissue = jf.load_tissue(path, physical=True, spacing=2, modes=False)
    np.testing.assert_allclose(slowest(tissue, 8) * 400, [2] * 3 + [6] * 5, rtol=0.01)
    assert jf.load_tissue(path, modes=False).census[:2] == (500, 1494)


@pytest.mark.parametrize("name", FILES)
def test_meshes_as_programs_write_them(load, name):
    content = FILES[name]
    for each in (
        [content] if isinstance(content, bytes) else (content, content.replace("\n", "\r\n"))
    ):
        tissue = load(each)
        np.testing.assert_array_equal(tissue.positions, PYRAMID)
        assert tissue._matrix().diagonal().tolist() == [-3, -3, -3, -3, -4]


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_short_is_refused_or_whole(load, name):
    content = FILES[name]
    for size in range(len(content) - 130, len(content), 3) if "obj" not in name else ():
        try:
            assert load(content[:size]).census.edges == 8
        except jf.JaxfilterError:
            continue
    with pytest.raises(jf.JaxfilterError):
        load(content[:50])


def test_text_stl_as_editors_leave_it(load):
    facets = (lines(PYRAMID[face], "VERTEX {}") for face in FACES if len(face) == 3)
    text = "".join(f"FACET NORMAL 0 0 1\nOUTER LOOP\n{f}ENDLOOP\nENDFACET\n\n" for f in facets)
    assert load(f"\ufeffSOLID a\n{text}ENDSOLID\n \n").census[:2] == (5, 8)


def test_values_follow_the_vertices_places(tmp_path):
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES.astype("i4"))], {"level": POINTS[:, 2]})
    for name in ("a.stl", "a.ply"):
        mesh.write(tmp_path / name)
    tissue = jf.load_tissue(tmp_path / "a.stl", modes=False)
    np.testing.assert_allclose(jf.load_field(tmp_path / "a.ply", tissue), tissue.positions[:, 2])


def test_a_seam_is_sewn(load):
    corners = POINTS[TRIANGLES].reshape(-1, 3)
    soup = lines(corners, "v {}") + lines(1 + np.arange(len(corners)).reshape(-1, 3), "f {}")
    with pytest.warns(UserWarning, match="2,488 vertices lie on others"):
        assert load(soup, modes=False).census[:2] == (500, 1494)


def test_faulty_meshes(load, tmp_path):
    with pytest.raises(jf.JaxfilterError, match="vertex 9, but they run from 1 to 5"):
        load(lines(PYRAMID, "v {}") + "f 1 2 9\n")
    with pytest.warns(UserWarning, match="falls apart"):
        load(lines(PYRAMID, "v {}") + "f 1 2 5\n", physical=True)
    meshio.Mesh(PYRAMID, [("tetra", [[0, 1, 2, 4]])]).write(tmp_path / "a.vtu")
    with pytest.raises(jf.JaxfilterError, match="tetra cells.*Extract its surface"):
        jf.load_tissue(tmp_path / "a.vtu")


def test_a_harmonic_is_filtered_by_its_eigenvalue_and_goes_back_to_a_file(tmp_path):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)], {"z": POINTS[:, 2]}).write(tmp_path / "a.vtk")
    tissue = jf.load_tissue(tmp_path / "a.vtk", physical=True)
    model = jf.load_model("source-diffusion-decay").with_params(source=0, decay=1, D=0.5)
    source = jf.load_field(tmp_path / "a.vtk", tissue)
    made = jf.analyze(model, tissue).apply("c", {"source": source})
    np.testing.assert_allclose(made, POINTS[:, 2] / (1 + 0.5 * 2), atol=2e-3)
    jf.save_field(tmp_path / "b.vtu", {'"β" <c>': made, "source": source}, tissue)
    np.testing.assert_array_equal(jf.load_field(tmp_path / "b.vtu", tissue, column='"β" <c>'), made)
