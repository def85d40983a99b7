"""MkDocs hooks that add the generated pages, list the gallery's scripts, and render equations.

The Markdown files stay plain, so that they read well on GitHub. Whatever is wrong is logged as a
warning, which fails a strict build.
"""

import html
import logging
import re
from collections import Counter
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from jaxfilter.cli.app import app

ROOT = Path(__file__).parents[2]
log = logging.getLogger("mkdocs.hooks")

# Link targets in the repository, and the pages that stand for them on the site.
_SITE_LINKS = {
    "](docs/": "](",
    "](../README.md": "](index.md",
    "](../../README.md": "](../index.md",
    "](CITATION.cff)": "](citation.md)",
    "](LICENSE)": "](licence.md)",
}
_SCRIPT_LINK = re.compile(r"^\[`(\w+\.py)`\]\(\1\).*", re.MULTILINE)
# An equation and the punctuation after it, which must stay on the same line.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">..(.*?)..</\1>([,.;:?)]*)', re.DOTALL)
_DISPLAY = {"span": "inline", "div": "block"}
# Docstrings write a word in an equation without \text, so that it reads well under help().
_WORD = re.compile(r"(?<![\\A-Za-z])(?<![a-z]\{)[a-z]{4,}")
# Where browsers would set the converter's MathML otherwise than TeX does.
_TYPOGRAPHY = {
    r"<mo[^>]*>(&#x0002F;|&#x0007C;)": r'<mo lspace="0" rspace="0" stretchy="false">\1',
    r"<mi>∇": '<mi mathvariant="normal">∇',
    r"<mi>([≤≥≈])</mi>": r"<mo>\1</mo>",
    r"<mi>(ln|log|exp|sinh?|cosh?)</mi>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
}
_CODE = re.compile(r"<(pre|code)\b.*?</\1>", re.DOTALL)
# A flag of more commands than this is described once, and not under each command.
_FEW_COMMANDS = 3


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that have no file of their own under docs/."""
    pages = {
        "index.md": _read("README.md"),
        "licence.md": f"# Licence\n\n{_read('LICENSE')}",
        "citation.md": f"# Citation\n\n```yaml\n{_read('CITATION.cff')}```",
        "commands.md": _commands_page(),
    }
    for name, page in config.extra["api"].items():
        entries = [
            f"::: jaxfilter.{public}\n    options:\n"
            f"      merge_init_into_class: {public in config.extra['constructors']}"
            for public in page["names"]
        ]
        pages[f"api/{name}.md"] = "\n\n".join([f"# {page['title']}", *entries])
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links at the site's pages, and list each script under the line that links to it."""
    for in_repository, on_site in _SITE_LINKS.items():
        markdown = markdown.replace(in_repository, on_site)
    folder = Path("docs", page.file.src_uri).parent
    return _SCRIPT_LINK.sub(
        lambda link: f"{link[0]}\n\n```python\n{_read(folder / link[1])}```", markdown
    )


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn the LaTeX of pages and docstrings into MathML, which browsers draw without a script."""

    def as_mathml(equation: re.Match[str]) -> str:
        tag, latex = equation[1], html.unescape(equation[2])
        mathml = convert(_WORD.sub(r"\\text{\g<0>}", latex), display=_DISPLAY[tag])
        for converted, better in _TYPOGRAPHY.items():
            mathml = re.sub(converted, better, mathml)
        if "\\" in mathml:  # the converter passes on a command that it does not know
            log.warning("%s: cannot render the equation %s", page.file.src_uri, latex)
        return f'<{tag} class="equation">{mathml}{equation[3]}</{tag}>'

    content = _EQUATION.sub(as_mathml, content)
    if stray := re.search(r"\$.*", _CODE.sub("", content)):
        log.warning("%s: not read as an equation: %.80s", page.file.src_uri, stray[0])
    return content


def _read(path: str | Path) -> str:
    return (ROOT / path).read_text("utf-8")


def _commands_page() -> str:
    """Return a page of every command with its arguments and flags, as `--help` gives them."""
    commands = typer.main.get_command(app).commands
    contexts = {
        name: typer.Context(command, info_name=f"jaxfilter {name}")
        for name, command in commands.items()
    }
    flags = {
        name: [flag.get_help_record(contexts[name]) for flag in command.params]
        for name, command in commands.items()
    }
    uses = Counter(flag for listed in flags.values() for flag in listed)
    shared = [flag for flag, count in uses.items() if count > _FEW_COMMANDS and flag[0][0] == "-"]
    parts = ["# Commands", "See also [what all commands have in common](reference.md#commands)."]
    for name, command in commands.items():
        usage = command.get_usage(contexts[name]).removeprefix("Usage: ")
        parts += [f"## {name}", f"```text\n{usage}\n```", html.escape(command.help)]
        if own := [flag for flag in flags[name] if flag not in shared]:
            parts.append(_flag_table(own))
        if common := [f"`{flag[0].split()[0]}`" for flag in flags[name] if flag in shared]:
            parts.append(f"It takes these [shared flags](#shared-flags): {', '.join(common)}.")
    return "\n\n".join([*parts, "## Shared flags", _flag_table(shared)])


def _flag_table(flags: list[tuple[str, str]]) -> str:
    rows = [
        f"| `{usage}` | {html.escape(meaning).replace('|', '&#124;')} |" for usage, meaning in flags
    ]
    return "\n".join(["| Argument or flag | Meaning |", "|---|---|", *rows])
