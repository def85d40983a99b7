"""Runs the examples of each page and of the docstrings, and checks the links and the built site.

A page's Python blocks, commands and files run in order. A comment after a `print` is a promise:
its text must be in what that call prints. `python -m tests.test_docs PAGE` runs one page in the
current folder.
"""

import ast
import inspect
import io
import os
import re
import shlex
import subprocess
import sys
import tokenize
from collections import defaultdict
from pathlib import Path

import pytest

import jaxfilter as jf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIRST_PAGES = ("README.md", "tutorial.md")  # what every new user runs


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


EXAMPLES = [
    pytest.param(page, marks=() if page_id(page) in FIRST_PAGES else pytest.mark.slow)
    for page in PAGES
    if re.search(r"^(```python|jaxfilter )", page.read_text("utf-8"), re.MULTILINE)
]


def run_as_a_reader(folder, *arguments):
    """Return what Python prints in a new process, with JAX's defaults and an empty cache."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    environment |= {"PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, *arguments]
    ended = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def promises(code):
    """Yield the first line of each `print` call that a comment follows, and the comment's text."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    for node in ast.walk(ast.parse(code)):
        is_print = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
        if is_print and node.end_lineno in comments:
            yield node.lineno, comments[node.end_lineno].removeprefix("#").strip()


def run_python(code, names):
    """Run a block, and check each promise against the output of its own `print`."""
    printed = defaultdict(io.StringIO)

    def record(*values, **options):
        print(*values, **options, file=printed[inspect.currentframe().f_back.f_lineno])

    names["print"] = record
    exec(code, names)
    for line, promised in promises(code):
        output = printed[line].getvalue()
        assert promised in output, f"Line {line} promises {promised!r}, but prints {output!r}."


def run_examples(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "toml":
            Path(re.match(r"# (\S+)", code)[1]).write_text(code, "utf-8")
        elif language == "python":
            run_python(code, names)
        else:
            for line in re.findall(r"^jaxfilter (.*)", code.replace("\\\n", ""), re.MULTILINE):
                arguments = shlex.split(line, comments=True)
                subprocess.run([sys.executable, "-m", "jaxfilter", *arguments], check=True)


@pytest.mark.parametrize("page", EXAMPLES, ids=page_id)
def test_examples(page, tmp_path):
    run_as_a_reader(tmp_path, "-m", "tests.test_docs", page)
    for name in re.findall(r"\(pictures/tutorial-(.*?)\)", page.read_text("utf-8")):
        assert (tmp_path / name).exists()


@pytest.mark.slow
def test_docstring_examples(tmp_path):
    run_as_a_reader(tmp_path, "-m", "tests.test_docstrings")


def test_promises_in_their_own_places_pass():
    run_python("print(1 < 2)  # True\nprint(\n    'a # b',\n    1 > 2,\n)  # b False\nprint(3)", {})


@pytest.mark.parametrize(
    "code",
    [
        "print(1 < 2)  # False\nprint(1 > 2)  # True",
        "print(1 < 2)\nprint(1 > 2)  # True",
        "print(1 < 2)\nprint(\n    1 > 2\n)  # True",
        "print(1 < 2)\nif False:\n    print(1 < 2)  # True",
    ],
)
def test_a_promise_that_only_another_print_keeps_fails(code):
    with pytest.raises(AssertionError, match="promises"):
        run_python(code, {})


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            # As GitHub makes an anchor: lower case, no punctuation, hyphens for spaces.
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_api_reference_lists_every_public_name_once():
    import yaml

    pages = yaml.safe_load((ROOT / "mkdocs.yml").read_text("utf-8"))["extra"]["api"]
    assert sorted(name for page in pages.values() for name in page["names"]) == sorted(jf.__all__)


@pytest.mark.slow
def test_the_site_is_complete_and_needs_no_network(tmp_path):
    from tests.test_docstrings import public_objects
    from tests.test_public_surface import flags

    site = tmp_path / "site"
    run_as_a_reader(tmp_path, "-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", site)
    pages = {p.relative_to(site).as_posix(): p.read_text("utf-8") for p in site.rglob("*.html")}

    api = "".join(text for name, text in pages.items() if name.startswith("api/"))
    assert [name for name, _ in public_objects() if f'id="jaxfilter.{name}"' not in api] == []
    for command, options in flags():
        assert f'id="{command}"' in pages["commands.html"]
        assert [o for o in options if o[0] == "-" and o not in pages["commands.html"]] == []
    assert "<math" in api and "<math" in pages["method.html"]
    assert "solve_continuous_lyapunov" in pages["gallery/molecular_noise.html"]
    fetched = re.compile(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="(?:https?:)?//[^>]*')
    assert [tag for text in pages.values() for tag in fetched.findall(text)] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {jf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]))
