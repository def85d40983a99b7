"""Runs each page's examples in order: Python blocks, commands, and the files that they use."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxfilter as jf
from jaxfilter.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = [
    page
    for page in PAGES
    if re.search(r"^(```python|jaxfilter )", page.read_text("utf-8"), re.MULTILINE)
]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if "jf.configure(cache" not in page.read_text("utf-8"):
        request.getfixturevalue("float32")  # as a reader would run it
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "toml":
            Path(re.match(r"# (\S+)", code)[1]).write_text(code, "utf-8")
        elif language == "python":
            capsys.readouterr()
            exec(code, names)
            printed = capsys.readouterr().out
            for promised in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
                assert promised in printed
        else:
            for line in re.findall(r"^jaxfilter (.*)", code.replace("\\\n", ""), re.MULTILINE):
                with pytest.raises(SystemExit) as ended:
                    run(shlex.split(line, comments=True))
                assert ended.value.code == 0, capsys.readouterr().err
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_citation_has_this_version():
    assert f"\nversion: {jf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
