"""Fields from delimited text."""

import random

import numpy as np
import pytest

import jaxfilter as jf
from tests.warning_checks import warns_if

MATRIX = np.array([[1.5, -2.25, 3.0], [0.125, 1234.5, -6.5]])
CLEAN = "1.5,-2.25,3.0\n0.125,1234.5,-6.5\n"
PROFILE = np.array([0.5, -1.25, 2.0])


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8", tissue=None, **options):
        (tmp_path / "FIELD.CSV").write_bytes(text.encode(encoding))
        return jf.load_field(tmp_path / "FIELD.CSV", tissue, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "  ", ", ", "|")),
        *(CLEAN.replace(",", mark).replace(".", ",") for mark in (";", "\t", " ")),
        '"1,5","-2,25",3\n"0,125","1234,5","-6,5"',
        '1.5,-2.25,3.0\n0.125,"1,234.5",-6.5',
        "1,5;-2,25;3\n0,125;1.234,5;-6,5",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("-", "\u2212"),
        "# a note, with commas\n\n" + CLEAN + "\n\n",
        "Wing disc 3\n" + CLEAN,
        "```\n" + CLEAN.replace("1.5", "\uff11\uff0e\uff15") + "```\n",
        "Wing disc,,\nDate:,2024-01-02,\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",0,1,2\n0,1.5,-2.25,3.0\n1,0.125,1234.5,-6.5\n",
        "0,1,2\n" + CLEAN,
        '"","V1","V2","V3"\n"1",1.5,-2.25,3\n"2",0.125,1234.5,-6.5\n',
        '"V1" "V2" "V3"\n"1" 1.5 -2.25 3\n"2" 0.125 1234.5 -6.5\n',
        "top,1.5,-2.25,3.0\nbottom,0.125,1234.5,-6.5\n",
    ],
)
def test_matrices_as_they_are_saved(load, text):
    np.testing.assert_array_equal(load(text), MATRIX)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(load, encoding):
    with warns_if(encoding == "cp1252", "read as Windows-1252"):
        found = load("µm,größe\n1,0.5\n2,-1.25\n3,2\n", encoding, column="größe")
    np.testing.assert_array_equal(found, PROFILE)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n2\n",
        "0.5 -1.25 2",
        "level\n0,5\n-1,25\n2\n",
        ",0\n0,0.5\n1,-1.25\n2,2.0\n",
        "My title\nlevel of Fgf\n0.5\n-1.25\n2",
        "0,0.5\n1,-1.25\n2,2.0",
    ],
)
def test_profiles(load, text):
    np.testing.assert_array_equal(load(text), PROFILE)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("1,5\n2,5\n", "decimal comma, or two whole numbers", {"decimal": ","}, [1.5, 2.5]),
        ("1,500;2\n3;4,250\n", "thousands", {"decimal": "."}, [[1500, 2], [3, 4250]]),
        ("0,1,2\n7,8,9\n", "column numbers", {"header": True}, [7, 8, 9]),
        ("0;5;5\n1;6;6\n2;7;7\n", "row numbers", {"index": True}, [[5, 5], [6, 6], [7, 7]]),
        ("x,level\n1,0.5\n2,0.7\n", r"column= \(x, level\)", {"column": "level"}, [0.5, 0.7]),
    ],
)
def test_ambiguity_is_named_and_can_be_settled(load, text, message, options, expected):
    with pytest.raises(jf.JaxfilterError, match=message):
        load(text)
    np.testing.assert_array_equal(load(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2\n3,\n5,6\n", "line 2: column 2 has no value"),
        ("NA\n1\n2\n", "line 1: column 1 has no value"),
        ("1.5x\n1\n2\n", "line 1: '1.5x'"),
        ("1.5,2,oops,4\n1,2,3,4\n", "line 1: 'oops'"),
        ("1.5,2\n3,4,5\n6,7,8\n", "line 1: it has 2 cell"),
        ("1.5;2,5\n3;4\n", "'2,5'"),
        ("a,b\n", "no numbers"),
        ("# nothing\n", "no rows"),
    ],
)
def test_bad_tables(load, text, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        load(text)


def test_values_by_id(load):
    tissue = jf.graph(1 - np.eye(3), ids=["7", "b", "=c"])
    np.testing.assert_array_equal(
        load("level,label\n2,=c\n0.5,7\n-1.25,b\n9,other\n", tissue=tissue), PROFILE
    )
    np.testing.assert_array_equal(load("b,-1.25\n7,0.5\n=c,2\n", tissue=tissue), PROFILE)
    for text, message in (
        ("7,1\nb,2\n", "no row for 1.*=c"),
        ("7,1\nb,2\n=c,3\nb,4\n", "same id: b"),
    ):
        with pytest.raises(jf.JaxfilterError, match=message):
            load(text, tissue=tissue)


@pytest.mark.filterwarnings("ignore::jaxfilter.errors.InputWarning")
def test_any_text_loads_or_raises_our_error(load, tmp_path):
    rng, loaded = random.Random(0), 0
    pieces = [
        *',;\t \n\n\n"#-.',
        "1",
        "2",
        "0",
        "2.5",
        "3,5",
        "a",
        "b",
        "NA",
        "1e400",
        "source",
        "sep=",
        "\x00",
        "²",
    ]
    for _ in range(3000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 12)))
        for read in (
            lambda text=text: load(text),
            lambda: jf.load_tissue(tmp_path / "FIELD.CSV")._matrix().data,
        ):
            try:
                assert np.isfinite(read()).all()
                loaded += 1
            except jf.JaxfilterError:
                pass
    assert loaded > 100
