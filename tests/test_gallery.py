"""Runs each study of the gallery, whose script asserts its own conclusion, and checks its page."""

import re

import pytest

from tests.test_docs import ROOT, run_as_a_reader

GALLERY = ROOT / "docs" / "gallery"
each_study = pytest.mark.parametrize("script", sorted(GALLERY.glob("*.py")), ids=lambda s: s.stem)
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def page_of(script):
    return script.with_suffix(".md").read_text("utf-8")


def shown_output(script):
    return re.search(r"^```text\n(.*?)^```", page_of(script), re.MULTILINE | re.DOTALL)[1]


@pytest.mark.slow
@each_study
def test_a_study_prints_what_its_page_shows(script, tmp_path):
    assert run_as_a_reader(tmp_path, "-W", "error::UserWarning", script) == shown_output(script)
    assert (tmp_path / f"{script.stem}.png").exists()


@each_study
def test_a_page_shows_its_script_and_figure_and_is_listed(script):
    assert f"\n[`{script.name}`]({script.name})" in page_of(script)
    assert f"]({script.stem}.png)" in page_of(script)
    assert f"]({script.stem}.md)" in (GALLERY / "README.md").read_text("utf-8")


@each_study
def test_the_numbers_in_bold_are_those_printed(script):
    claimed = NUMBER.findall(" ".join(re.findall(r"\*\*(.*?)\*\*", page_of(script), re.DOTALL)))
    assert claimed and set(claimed) <= set(NUMBER.findall(shown_output(script)))
