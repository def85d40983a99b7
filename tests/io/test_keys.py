"""Tables joined by a key, quoted as RFC 4180 allows, and loaded back after being saved."""

import csv
import io
import json
import random

import networkx
import numpy as np
import pytest

import jaxfilter as jf
from tests.io.test_tissue_files import adjacency

PLACES = ["0.5,0.5", "2.5,0.5", "1.5,2.5", "3.5,2.5"]
PIECES = [*"ab7 ,;|\t\n\"'#%=+-@.:/\u2013\xa0é", "NA", "0", "1.0", "id", "Mean", "sep="]


@pytest.fixture
def file(tmp_path):
    def write(*rows, name="t.csv"):
        (tmp_path / name).write_bytes("\n".join(rows).encode() + b"\n")
        return tmp_path / name

    return write


def cells(file, heading, keys):
    return jf.load_tissue(file(f"{heading},x,y", *map(",".join, zip(keys, PLACES, strict=True))))


@pytest.mark.parametrize(
    ("heading", "keys", "theirs", "entries"),
    [
        ("barcode", ["TG-1", "AC-1", "GA-1", "CT-1"], "Barcode", None),
        ("barcode", ["TG-1", "AC-1", "GA-1", "CT-1"], "", None),
        ("spot", ["10x2", "3x4", "5x6", "1x1"], "where", None),
        ("spot", ["40", "7", "12", "9"], "spot", None),
        ("blob", ["3", "1", "4", "2"], "blob", None),
        ("id,gene", ["1,d", "2,b", "3,a", "4,c"], "tag", "dbac"),
        ("name,id", ["d,1", "b,2", "a,3", "c,4"], "name", "dbac"),
        ("name,id", ["d,4", "b,2", "a,3", "c,1"], "id", "4231"),
        ("barcode", ["TG-1", "AC-1", "GA-1", "CT-1"], "id", "1234"),
    ],
)
def test_a_shared_key_joins_whatever_it_is_called(file, heading, keys, theirs, entries):
    tissue = cells(file, heading, keys)
    rows = sorted(zip(entries or keys, (p[:3] for p in PLACES), strict=True))
    for order in (rows, rows[::-1]):
        for text in (
            [f"{theirs},level", *map(",".join, order)],
            [
                f"row,level,{theirs or 'key'}",
                *(f"{i},{x},{k}" for i, (k, x) in enumerate(order, 1)),
            ],
        ):
            values = jf.load_field(file(*text), tissue, column="level")
            np.testing.assert_array_equal(values, tissue.positions[:, 0])


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ("abcd", ["a,1", "b,2", "c,3", "e,4"], "no row for 1 of the tissue's cells: d.*has e"),
        ("abcd", ["A,1", "B,2", "C,3", "D,4"], "no row for 4.*has A, B, C"),
        ("abcd", ["a,1", "b,", "c,3", "d,4"], "line 3: column 2 has no value"),
        ("abcd", ["a,", "b,2", "c,3", "d,4"], "line 2: column 2 has no value"),
        ("5678", ["8,1", "9,2", "2,3", "3,4"], "no row for 3"),
    ],
)
def test_row_order_never_stands_in_for_a_key(file, keys, rows, message):
    tissue = cells(file, "spot", keys)
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.load_field(file("spot,level", *rows), tissue, column="level")


def test_a_doubtful_row_order_warns(file):
    for heading, keys, text in (
        ("barcode", "dcba", "level 1 2 3 4"),
        ("id", "4321", "level 1 2 3 4"),
        ("id", "1234", "tag,level d,1 c,2 b,3 a,4"),
    ):
        tissue, path = cells(file, heading, keys), file(*text.split())
        with pytest.warns(UserWarning, match="id_column=False"):
            jf.load_field(path, tissue, column="level")
        assert jf.load_field(path, tissue, column="level", id_column=False).tolist() == [1, 2, 3, 4]


def test_values_that_look_like_ids_are_not_taken_for_them(file):
    tissue = cells(file, "id", "1234")
    assert jf.load_field(file("1,3", "2,1", "3,4", "4,2"), tissue).tolist() == [3, 1, 4, 2]
    path = file("level,rank", "0.3,3", "0.1,1", "0.4,4", "0.2,2")
    assert jf.load_field(path, tissue, column="rank").tolist() == [3, 1, 4, 2]
    with pytest.warns(UserWarning, match="rank has the cells' numbers"):
        jf.load_field(path, tissue, column="level")


def test_a_row_counter_does_not_overrule_a_shared_key(file):
    tissue = cells(file, "id,track", ["1,70", "2,30", "3,90", "4,50"])
    path = file("id,track,level", "1,30,2.5", "2,50,3.5", "3,70,0.5", "4,90,1.5")
    with pytest.raises(jf.JaxfilterError, match="id and track could each"):
        jf.load_field(path, tissue, column="level")
    values = jf.load_field(path, tissue, column="level", id_column="track")
    np.testing.assert_array_equal(values, tissue.positions[:, 0])


def test_shared_coordinates_join_and_a_faulty_key_warns(file):
    tissue = cells(file, "nucleus", "5575")
    path = file("X,Y,level", *(f"{place}1,{place[:3]}" for place in PLACES[::-1]))
    assert jf.load_field(path, tissue, column="level").tolist() == [0.5, 2.5, 1.5, 3.5]
    with pytest.warns(UserWarning, match="nucleus differ"):
        jf.load_field(file("nucleus,v", "7,1.5", "5,2", "5,3", "5,4"), tissue, column="v")


def test_several_times_warn(file):
    rows = (f"{place}{t},{t}" for t in "12" for place in PLACES)
    with pytest.warns(UserWarning, match="2 values of Time lie over each other"):
        jf.load_tissue(file("Position X,Position Y,Time", *rows))


def test_napari_and_networkx(file):
    points = jf.load_tissue(file("index,axis-0,axis-1", *map("{},{}".format, range(4), PLACES)))
    assert points.positions[1].tolist() == [0.5, 2.5]
    graph = networkx.Graph([("a", "b", {"weight": 2.5}), ("b", "c")])
    assert adjacency(jf.load_tissue(file(*networkx.generate_edgelist(graph))))[1].tolist() == [
        2.5,
        0,
        1,
    ]


def test_a_networks_names_are_a_key(file):
    graph = networkx.path_graph(["n0", "n1", "n2"])
    networkx.set_node_attributes(graph, {"n0": "AVA", "n1": "RIM", "n2": "AIB"}, "name")
    tissue = jf.load_tissue(file(*networkx.generate_graphml(graph)))
    assert jf.load_field(file("neuron,v", "AIB,3", "AVA,1", "RIM,2"), tissue).tolist() == [1, 2, 3]


@pytest.mark.parametrize("has_header", [True, False])
def test_visium(file, has_header):
    spots = [(f"{'TGCA'[r]}{'CATG'[c]}GT-1", r, 2 * c + r % 2) for r in range(4) for c in range(4)]
    header = ["barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres"]
    rows = (f"{code},{int(r < 3)},{r},{c},{173 * r},{100 * c}" for code, r, c in spots)
    path = file(*header[:has_header], *rows, name="positions.csv")
    tissue = jf.load_tissue(path)
    assert tissue.census[:2] == (12, 23) and tissue.ids[0] == "TCGT-1"
    levels = file("Barcode,level", *(f"{code},{100 * c}" for code, _, c in sorted(spots[:12])))
    np.testing.assert_array_equal(jf.load_field(levels, tissue), tissue.positions[:, 0])
    with pytest.warns(UserWarning, match="4 spots outside the tissue"):
        assert jf.load_tissue(path, coordinates=[5, 4]).size == 16


def test_trackmate_and_morphographx(file):
    keys, names = (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,FRAME,AREA",
        "Label,Spot ID,Track,X,Y,T,A",
    )
    spots = [f"ID{i},{i},,{place},0,{i}.5" for i, place in zip("9753", PLACES, strict=True)]
    path = file(keys, names, names, ",,,(micron),(micron),,(micron^2)", *spots)
    tissue = jf.load_tissue(path)
    assert tissue.ids == tuple("3579") and tissue.unit == "µm"
    assert jf.load_field(path, tissue, column="AREA").tolist() == [3.5, 5.5, 7.5, 9.5]
    assert jf.load_field(path, column="AREA").tolist() == [9.5, 7.5, 5.5, 3.5]
    for first in ("", "c"):
        rows = (f"{first}{i},{i}.5,{place}" for i, place in enumerate(PLACES, 1))
        path = file(
            "Label,Value,Center_X,Center_Y", *rows, "", "Heat map of it", "Range: 1.5-4.5 µm"
        )
        assert jf.load_field(path, jf.load_tissue(path), column="Value").sum() == 12


def test_each_axis_may_have_its_own_unit(file):
    tissue = jf.load_tissue(file("xcoord (nm),ycoord (um)", "0,0", "1000,0", "500,1"))
    assert tissue.unit == "nm" and tissue.positions[2].tolist() == [500, 1000]


def test_any_quoted_table_reads_as_the_csv_module_has_it(file):
    rng = random.Random(0)
    for _ in range(300):
        words = ["x" + "".join(rng.choices([*PIECES, "\n7,8", "\n# a"], k=4)) for _ in range(8)]
        words[rng.randrange(1, 8)] = "#2"
        values = [rng.randint(0, 99) + 0.5 for _ in range(3)]
        writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(zip(words[:4], ["value", *values], words[4:], strict=True))
        assert jf.load_field(file(text.getvalue()), column="value").tolist() == values


def test_a_row_of_totals_is_no_cell(file):
    with pytest.warns(UserWarning, match="line 6, Total, is left out"):
        assert (
            jf.load_tissue(file("name,x,y", *map("{},{}".format, "abcd", PLACES), "Total,8,6")).size
            == 4
        )


def test_comments_beside_quotes(file):
    rows = ['# a 5" disc', '"# saved, by a spreadsheet",', "id,v", "a,1.5", '# b,"2', "c,3.5"]
    assert jf.load_field(file(*rows), column="v").tolist() == [1.5, 3.5]
    path = file("id,v", "a,1.5", "#7,2.5")
    assert jf.load_field(path, jf.graph(1 - np.eye(2), ids=["#7", "a"])).tolist() == [2.5, 1.5]
    with pytest.warns(UserWarning, match="line 3 looks like a row"):
        jf.load_field(path, column="v")


def test_any_ids_and_name_load_back(tmp_path):
    rng, path = random.Random(0), tmp_path / "a.csv"
    for _ in range(700):
        count = rng.randint(1, 7)
        name, *ids = ("".join(rng.choices(PIECES, k=rng.randint(0, 3))) for _ in range(count + 1))
        tissue = jf.graph(np.eye(len(ids := list(dict.fromkeys(ids)))), ids=ids)
        values = [rng.choice([rng.randint(0, 3), rng.uniform(-2, 2), 1.234, 1e-300]) for _ in ids]
        for cells_ in (tissue, None):
            jf.save_field(path, values, cells_, name=name)
            assert jf.load_field(path, cells_).tolist() == values, path.read_text()


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".tif"])
def test_any_field_loads_back_on_its_tissue(tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"a{suffix}"
    for _ in range(120):
        tissue = jf.grid(tuple(rng.integers(1, 5, rng.integers(1, 3 + (suffix != ".csv")))))
        values = rng.integers(0, 4, tissue.shape) * rng.choice([1, 0.25, -(2.0**200), 2.0**-200])
        values = [values, values > 1, np.ma.masked_equal(values, 0)][rng.integers(3)]
        jf.save_field(path, values, tissue)
        loaded = jf.load_field(path, tissue, missing=np.nan)
        np.testing.assert_array_equal(loaded, np.ma.filled(values, np.nan), path.read_bytes())


def test_a_tidy_table(tmp_path):
    tissue, path = jf.grid((2, 3), spacing=5).with_unit("µm"), tmp_path / "a.csv"
    frames, times = np.arange(18.0).reshape(3, 2, 3), [0, 0.1, 0.1 + 0.2]
    jf.save_field(path, {"x": frames, "y": frames, "time": -frames}, tissue, tidy=True, times=times)
    rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
    assert len(rows) == 18 and ",".join(rows[0]) == (
        "id,position_x,position_y,length_unit,time,x,y,time_value"
    )
    assert list(rows[11].values()) == ["5", "10.0", "5.0", "µm", "0.1", "11.0", "11.0", "-11.0"]
    np.testing.assert_array_equal(
        jf.load_field(path, tissue, column="x", rows={"time": 0.3}), frames[2]
    )
    again = jf.load_tissue(path, rows={"time": 0})
    assert again.unit == "µm" and (again.positions == tissue.positions.reshape(-1, 2)).all()
    with pytest.raises(jf.JaxfilterError, match="differ in time"):
        jf.load_field(path, tissue, column="x")
    for values, options, message in (
        (frames, {"tidy": True}, "times="),
        ({"x": frames[0]}, {}, "tidy=True"),
        (1j * frames[0], {}, "complex"),
    ):
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.save_field(path, values, tissue, **options)


def graphml(key, *edges):
    nodes = '<graph edgedefault="undirected"><node id="a"/><node id="b"/>'
    edges = (f'<edge id="e" source="{a}" target="{b}">{data}</edge>' for a, b, data in edges)
    head = f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="w" {key}</key>'
    return f"{head}{nodes}{''.join(edges)}</graph></graphml>"


def test_weights_as_text_and_parallel_edges(file):
    def weight(*rows, **options):
        return adjacency(jf.load_tissue(file(*rows), **options))[0, 1]

    text, data = 'for="edge" attr.name="weight">', '<data key="w">{}</data>'.format
    links = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}
    links["links"][0]["weight"] = "5"
    assert weight(graphml(text, ("a", "b", data(5)))) == weight(json.dumps(links)) == 5
    assert weight(graphml('for="all" attr.name="weight"><default>5</default>', ("a", "b", ""))) == 5
    with pytest.raises(jf.JaxfilterError, match="not 'strong'"):
        weight(graphml(text, ("a", "b", data("strong"))))
    with pytest.warns(UserWarning, match="are added up"):
        assert weight(graphml(text, ("a", "b", data(2)), ("b", "a", data(3)))) == 5
    twice = "source,target,weight", "a,b,2.5", "a,b,2.5"
    with pytest.warns(UserWarning, match="count once"):
        assert weight(*twice) == 2.5
    assert weight(*twice, parallel_edges="sum") == 5
    assert adjacency(jf.graph(networkx.Graph([(0, 1, {"weight": "5"})])))[0, 1] == 5


def test_masked_values_are_never_used():
    masked = np.ma.masked_equal([[0, 1.0], [7, 0]], 7)
    for call in (jf.graph, jf.region, jf.delaunay, jf.grid((2, 2)).to_modes):
        with pytest.raises(jf.JaxfilterError):
            call(masked)
