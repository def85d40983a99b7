"""Tables and networks as imaging programs export them."""

import json
import pickle
import zipfile

import networkx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
import tifffile

import jaxfilter as jf
from tests.io.test_tissue_files import PATH, adjacency

CELLS = jf.graph(PATH, ids=[2, 5, 9])
TURNS = np.arange(6) * np.pi / 3
ROSETTE = np.r_[[[0, 0]], np.c_[np.cos(TURNS), np.sin(TURNS)]] * 10 + 20.25


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("label,x,y", "{i},{x},{y}"),
        ("X;Y", "{x};{y}"),
        ("label,centroid-0,centroid-1,area", "{i},{y},{x},7"),
        (" ,Label,Area,X,Y,XM,YM", "{i},disc.tif,7,{x},{y},1,1"),
        (
            "ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y,Location_Center_Z",
            "1,{i},{x},{y},0",
        ),
        ("Name\tCentroid X µm\tCentroid Y µm", "{i}\t{x}\t{y}"),
        ("", "{i},{x},{y}"),
        ("", "{x} {y}"),
    ],
)
def test_centroids(file, header, row):
    lines = [row.format(i=i, x=f"{x:.4f}", y=f"{y:.4f}") for i, (x, y) in enumerate(ROSETTE, 1)]
    tissue = jf.load_tissue(file("\n".join([header, *lines])))
    assert (
        tissue.ids == tuple("1234567") and adjacency(tissue).sum(axis=1).tolist() == [6] + [3] * 6
    )
    np.testing.assert_allclose(tissue.positions, ROSETTE, atol=1e-4)


@pytest.mark.parametrize("shape", ["crescent", "ring", "tilted"])
def test_no_edge_crosses_a_hollow(file, shape):
    lattice = jf.hexagonal((40, 40)).positions.reshape(-1, 2) - [29, 17]
    radius = np.hypot(*lattice.T)
    points = lattice[(radius > 7) & (radius < 13) & ((lattice[:, 0] < 5) | (shape == "ring"))]
    touching = np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 1)
    points = points + np.random.default_rng(0).normal(0, 0.02, points.shape)
    points = (
        np.c_[points[:, 0] * 0.6, points[:, 1], points[:, 0] * 0.8] if shape == "tilted" else points
    )
    rows = (",".join(map(str, point)) for point in points.tolist())
    tissue = jf.load_tissue(file("\n".join([",".join("xyz"[: points.shape[1]]), *rows])))
    found = adjacency(tissue) > 0
    assert (found >= touching).all() and (found > touching).sum() <= 0.01 * touching.sum()


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 3)])
def test_a_square_array_of_points_has_no_diagonals(shape):
    grid = jf.grid(shape, spacing=0.1)
    points = grid.positions.reshape(-1, len(shape))
    np.testing.assert_array_equal(adjacency(jf.delaunay(points)), adjacency(grid))


RELATIONSHIPS = "Module,Module Number,Relationship,First Object Name,First Image Number,"
RELATIONSHIPS += "First Object Number,Second Object Name,Second Image Number,Second Object Number\n"
RELATIONSHIPS += "".join(
    f"Measure,5,Neighbors,Cells,{image},{a},Cells,{image},{b}\n"
    for image, a, b in [(1, 1, 3), (2, 1, 2), (2, 2, 1), (2, 3, 2)]
)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (RELATIONSHIPS, "rows={'First Image Number': '1'}", {"rows": {"First Image Number": 2}}),
        ("from,to,distance,angle\n1,2,5.5,1\n2,3,9,2\n", "weighted=False", {"weighted": False}),
        ("embryo,id,x,y\na,1,0,0\nb,1,0,0\nb,2,1,0\nb,3,2,0\n", "rows=", {"rows": {"embryo": "b"}}),
        ("a,b\n0.5,0.5\n1.5,0.5\n2.5,0.5\n", "coordinates=", {"coordinates": ("a", "b")}),
    ],
)
def test_a_tissue_is_asked_about(file, text, message, options):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.load_tissue(file(text))
    np.testing.assert_array_equal(adjacency(jf.load_tissue(file(text), **options)), PATH > 0)


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        ("from,to,distance\n1,2,5.5\n2,3,9\n", {}, "distance is not a coupling strength"),
        ("source,target\nab,x\nx,aB\n", {}, "ab and aB differ only in case"),
        ("source,target\né,x\nx,y\n".encode("cp1252"), {}, "Windows-1252.*line 2"),
        ("source,target\n1,2\n2,3\n", {"contact_weights": True}, "contact_weights= does not apply"),
        ("source,target\n1,2\n2,3\n", {"frame": 0}, "frame= does not apply"),
    ],
)
def test_doubtful_input_warns(file, content, options, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        np.testing.assert_array_equal(adjacency(jf.load_tissue(file(content), **options)), PATH > 0)
    assert caught[0].filename == __file__


def test_a_directed_matrix_can_be_turned(file):
    path = file("%%MatrixMarket matrix coordinate integer general\n3 3 2\n1 2 5\n2 3 7\n")
    upper = np.diag([5, 7], 1)
    with pytest.warns(UserWarning, match="transpose=True"):
        np.testing.assert_array_equal(adjacency(jf.load_tissue(path)), upper)
    np.testing.assert_array_equal(adjacency(jf.load_tissue(path, transpose=True)), upper.T)
    np.testing.assert_array_equal(adjacency(jf.load_tissue(path, directed=False)), upper + upper.T)


SUMMARY = "".join(f"{i},{word},9\n" for i, word in enumerate(["Mean", "SD", "Min", "Max"], 4))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ImageNumber,ObjectNumber,GFP\n1,9,3\n1,2,1\n1,5,2\n", {}),
        ("Label,GFP,X\n2,1,0\n5,2,0\n9,3,0\n\n\nHeatMap for mesh 1\nRange: 1-3, in µm²\n", {}),
        ("Label,GFP\n2.0,1\n5.0,2\n9.0,3\nMeasured by hand on Monday\n", {}),
        (" ,Label,GFP\n1,a.tif:1,1\n2,a.tif:2,2\n3,a.tif:3,3\n" + SUMMARY, {}),
        ("area,GFP\n40,1\n41,2\n42,3\n", {}),
        ("GFP\n1\n2\n3\n", {}),
        ("GFP,who\n3,9\n2,5\n1,2\n", {"id_column": "who"}),
        ("t,id,GFP\n0,2,7\n0,5,7\n0,9,7\n1,2,1\n1,5,2\n1,9,3\n", {"rows": {"t": 1}}),
        ("id,GFP\n2,7\n5,7\n9,7\nid,GFP\n2,1\n5,2\n9,3\n", {"table": 1}),
    ],
)
def test_a_value_for_each_cell(file, text, options):
    assert jf.load_field(file(text), CELLS, column="GFP", **options).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,id,GFP\n0,2,7\n0,5,7\n0,9,7\n1,2,1\n1,5,2\n1,9,3\n", "differ in t.*rows="),
        ("who,GFP\n2,1\n5,2\n8,3\n", "no row for 1"),
        ("GFP\n1\n2\n", "2 rows and no ids"),
        ("early 1 a\n0 1.5\n1 2.5\n\nlate 1 b\n0 1.5\n1 2.5\n", "2 tables.*table="),
    ],
)
def test_values_that_cannot_be_placed(file, text, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.load_field(file(text), CELLS, column="GFP")


def test_profiles(file):
    assert jf.load_field(file("x,level,notes\n0,9.5,\n1,7,\n"), column="level").tolist() == [9.5, 7]
    stacked = file("x,level,embryo\n0,8,a\n1,6,a\n2,4,a\n0,9,b\n1,7,b\n2,5,b\n")
    with pytest.warns(UserWarning, match="x starts again on line 5"):
        jf.load_field(stacked, column="level")
    assert jf.load_field(stacked, column="level", rows={"embryo": "b"}).tolist() == [9, 7, 5]


def test_spreadsheets(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Wing disc"], [], ["id", "GFP"], [9, 3.0], [2, 1e-7], [5, "2.5"]):
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path := tmp_path / "a.xlsx")
    assert jf.load_field(path, CELLS).tolist() == [1e-7, 2.5, 3]
    for row in (["source", "target", "weight"], ["a", "b", 2.5], ["b", "c", 1]):
        book["empty"].append(row)
    book.save(path)
    with pytest.raises(jf.JaxfilterError, match="table=: Sheet, empty"):
        jf.load_tissue(path)
    assert jf.load_tissue(path, table="empty") == jf.graph(PATH, ids="abc")


def test_matlab_and_sparse_arrays(tmp_path):
    sparse = scipy.sparse.csr_array(PATH)
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": sparse, "u": [1, 2, 3], "note": "text"})
    with pytest.raises(jf.JaxfilterError, match="column=: A, u"):
        jf.load_field(path)
    assert jf.load_field(path, column="u").tolist() == [1, 2, 3]
    scipy.sparse.save_npz(tmp_path / "a.npz", sparse)
    assert jf.load_tissue(path, column="A") == jf.load_tissue(tmp_path / "a.npz") == jf.graph(PATH)


def test_networks(file):
    graph = networkx.relabel_nodes(networkx.from_numpy_array(PATH), dict(enumerate("abc")))
    weighted = [
        "\n".join(networkx.generate_graphml(graph)),
        json.dumps(networkx.node_link_data(graph, edges="links")),
        json.dumps(networkx.to_dict_of_dicts(graph)),
        '{"a": {"b": 2.5}, "b": {"c": 1}, "c": {}}',
    ]
    for text in weighted:
        assert jf.load_tissue(file(text)) == jf.graph(PATH, ids="abc")
    for text in ('{"1": [2], "2": [1, 3], "3": [2]}', "[[1], [0, 2], [1]]", "[[2], [1, 3], [2]]"):
        np.testing.assert_array_equal(adjacency(jf.load_tissue(file(text))), PATH > 0)
    one_way = "\n".join(networkx.generate_graphml(networkx.DiGraph([("a", "b")])))
    assert adjacency(jf.load_tissue(file(one_way))).tolist() == [[0, 0], [1, 0]]
    for text in ('{"a": 3}', '{"a": [[1]]}', "[[0, 1], [1, 2]]", '{"a": ["b"], "a": ["c"]}', "{"):
        with pytest.raises(jf.JaxfilterError):
            jf.load_tissue(file(text))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3"),
        (b"ZISRAWFILE\0\0", "CZI"),
        (b"PAR1\0", "Parquet"),
        (pickle.dumps({}), "pickle"),
        (b"MGXM 2.0", "MorphoGraphX"),
        (b"graph [\n node [ id 1 ]\n]", "GML"),
        (b'<?xml version="1.0"?>\n<gexf/>', "GEXF"),
        (b"*Vertices 3\n", "Pajek"),
        (b'{"type": "FeatureCollection"}', "GeoJSON"),
    ],
)
def test_other_formats_are_refused_by_name(file, content, name):
    for load in (jf.load_field, jf.load_tissue):
        with pytest.raises(jf.JaxfilterError, match=f"in the .*{name}.* format"):
            load(file(content))


def test_archives_and_cellposes_pickle_are_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "RoiSet.zip", "w") as archive:
        archive.writestr("1.roi", "Iout")
    np.save(tmp_path / "a_seg.npy", np.array({"masks": 1}))
    tifffile.imwrite(tmp_path / "a.tif", PATH)
    for name, options, message in (
        ("RoiSet.zip", {}, "ImageJ ROI set"),
        ("a_seg.npy", {}, "masks as PNG or TIFF"),
        ("a.tif", {"rows": {"a": 1}}, "rows= does not apply"),
    ):
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.load_field(tmp_path / name, **options)
