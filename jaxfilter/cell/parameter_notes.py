"""One-line descriptions of parameters, taken from the comments of a model file."""

import re
from collections.abc import Collection, Mapping

_MAX_CHARACTERS = 300
_HEADING = re.compile(r"""\s*\[\s*["']?(\w+)["']?\s*\]\s*(#.*)?""")
_ENTRY = re.compile(r"""\s*["']?(\w+)["']?\s*=[^#]*(?:#(.*))?""")
_COMMENTED_OUT = re.compile(r"\s*\w+\s*=\s*[-+.\deE_]+\s*(#.*)?")


class ParameterNotes(dict[str, str]):
    """A mapping from parameter names to one line of text each. No result depends on it."""

    def __init__(self, words: Mapping[str, str] | None = None) -> None:
        lines = {name: _one_line(text) for name, text in (words or {}).items()}
        super().__init__({name: line for name, line in lines.items() if line})

    def cache_key(self) -> tuple:
        return ()


def _one_line(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return " ".join(printable.split()).lstrip("# ")[:_MAX_CHARACTERS].rstrip()


def notes_from_comments(text: str, parameters: Collection[str]) -> ParameterNotes:
    """Describe each parameter by the comment after it, or else by the comment lines above it."""
    found, table, above = {}, "", list[str]()
    for line in text.replace("\r", "").split("\n"):
        if line.lstrip().startswith("#"):
            comment = line.strip().strip("#")
            is_prose = re.search(r"[^\W_]", comment) and not _COMMENTED_OUT.fullmatch(comment)
            above += [comment] if is_prose else []
            continue
        if heading := _HEADING.fullmatch(line):
            table = heading[1]
        elif table == "parameters" and (entry := _ENTRY.fullmatch(line)) and entry[1] in parameters:
            found[entry[1]] = entry[2] or " ".join(above)
        above = []
    return ParameterNotes(found)
