"""Runs each page's examples in order: Python blocks, commands, and the files that they use."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfilter as jf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = [
    page
    for page in PAGES
    if re.search(r"^(```python|jaxfilter )", page.read_text("utf-8"), re.MULTILINE)
]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path):
    """As a reader runs them: in a new process, in float32, with XLA's optimizer on."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "tests.test_docs", page]
    ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def run_examples(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "toml":
            Path(re.match(r"# (\S+)", code)[1]).write_text(code, "utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            for promised in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
                assert promised in printed.getvalue(), (promised, printed.getvalue())
        else:
            for line in re.findall(r"^jaxfilter (.*)", code.replace("\\\n", ""), re.MULTILINE):
                arguments = shlex.split(line, comments=True)
                subprocess.run([sys.executable, "-m", "jaxfilter", *arguments], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            # As GitHub makes an anchor: lower case, no punctuation, hyphens for spaces.
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_citation_has_this_version():
    assert f"\nversion: {jf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]))
