"""Tissues from files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile

import jaxfilter as jf

PATH = np.array([[0, 2.5, 0], [2.5, 0, 1], [0, 1, 0]])
LABELS = np.array([[5, 5, 9, 0], [5, 5, 9, 0], [2, 2, 0, 70]], "uint16")


def adjacency(tissue):
    laplacian = tissue._matrix().toarray()
    return laplacian - np.diag(np.diag(laplacian))


@pytest.fixture
def load(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return jf.load_tissue(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("a,b,2.5\nb,c,1\n", "abc"),
        ("a b 2.5\nb a 2.5\nb c 1\nc b 1\n", "abc"),
        ("Source;Target;Weight\n a  ; b ;2,5\nb;c;1\n", "abc"),
        (",weight,source,target\n0,2.5,a,b\n1,1.0,b,c\n", "abc"),
        ("left,right,length\n10,9,1\n2,9,2.5\n", ("2", "9", "10")),
        (",a,b,c\na,0,2.5,0\nb,2.5,0,1\nc,0,1,0\n", "abc"),
        ("cell,c,a,b\na,0,0,2.5\nb,1,2.5,0\nc,0,0,1\n", "abc"),
        ("a,b,c\n0,2.5,0\n2.5,0,1\n0,1,0\n", "abc"),
        ("0,2.5,0\n2.5,0,1\n0,1,0\n", None),
    ],
)
def test_edge_lists_and_matrices(load, text, ids):
    tissue = load(text)
    np.testing.assert_array_equal(adjacency(tissue), PATH)
    assert tissue.ids == (ids and tuple(ids))


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a,b\nb,a\nb,c\n", "only one way", {"directed": True}, [[0, 1, 0], [1, 0, 0], [0, 1, 0]]),
        ("a,b,1\nb,a,2\n", "another weight", {"directed": True}, [[0, 2], [1, 0]]),
        (
            "from,to,Type\na,b,gap\na,b,chemical\n",
            "gap, chemical, all",
            {"edge_type": "all"},
            [[0, 2], [2, 0]],
        ),
        ("x,y\na,b\n", "names of columns", {"header": True}, [[0, 1], [1, 0]]),
        ("0,1,1\n1,2,1\n2,0,1\n", "edges or a matrix", {"kind": "edges"}, 1 - np.eye(3)),
    ],
)
def test_ambiguity_is_named_and_can_be_settled(load, text, message, options, expected):
    with pytest.raises(jf.JaxfilterError, match=message):
        load(text)
    np.testing.assert_array_equal(adjacency(load(text, **options)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nb,c,1\nc,d,2\nd,e,2\n", "line 1: it has 2 cell"),
        ("target,weight\na,1\nb,2\n", "only one column of ids"),
        (",a,b,c\na,0,1,\nb,1,0,\nc,0,1,\n", "no value"),
    ],
)
def test_damaged_files_are_not_read_as_something_else(load, text, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        load(text)


def test_edges_with_a_word_each_are_no_matrix(load):
    tissue = load("a,b,binds\nb,c,binds\na,c,blocks\n")
    np.testing.assert_array_equal(adjacency(tissue), 1 - np.eye(3))


def test_binary_matrices(tmp_path):
    np.save(tmp_path / "a.npy", PATH)
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(PATH))
    assert (
        jf.load_tissue(tmp_path / "a.npy") == jf.load_tissue(tmp_path / "a.mtx") == jf.graph(PATH)
    )


def test_label_images_there_and_back(tmp_path):
    tifffile.imwrite(path := tmp_path / "labels.tif", LABELS)
    tissue = jf.load_tissue(path, contact_weights=True, spacing=2)
    assert tissue.ids == ("2", "5", "9", "70")
    np.testing.assert_array_equal(
        adjacency(tissue), [[0, 2, 0, 0], [2, 0, 2, 0], [0, 2, 0, 0], [0, 0, 0, 0]]
    )
    np.testing.assert_array_equal(adjacency(jf.load_tissue(path)), adjacency(tissue) > 0)
    np.testing.assert_array_equal(tissue.positions, [[1, 4], [1, 1], [4, 1], [6, 4]])
    np.save(tmp_path / "image.npy", np.arange(12).reshape(3, 4))
    means = jf.load_field(tmp_path / "image.npy", tissue)
    np.testing.assert_array_equal(means, [8.5, 2.5, 4, 11])
    jf.save_field(tmp_path / "out.tif", means, tissue)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif")[2], [8.5, 8.5, np.nan, 11])
    jf.save_field(tmp_path / "out.csv", means, tissue)
    np.testing.assert_array_equal(jf.load_field(tmp_path / "out.csv", tissue), means)
    tifffile.imwrite(path, (LABELS == 5).astype("uint8"))
    with pytest.raises(jf.JaxfilterError, match="its own number"):
        jf.load_tissue(path)
