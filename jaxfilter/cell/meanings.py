"""What each parameter means, in the words of its model's file."""

import re
from collections.abc import Collection, Iterator, Mapping

_MOST_LETTERS = 300
_HEADING = re.compile(r"""\s*\[\s*["']?(\w+)["']?\s*\]\s*(#.*)?""")
_ENTRY = re.compile(r"""\s*["']?(\w+)["']?\s*=[^#]*(?:#(.*))?""")
_DISUSED = re.compile(r"\s*\w+\s*=\s*[-+.\deE_]+\s*(#.*)?")  # an entry that was commented out


class Meanings(Mapping[str, str]):
    """One line of plain text for each parameter that has one. No result depends on them."""

    def __init__(self, words: Mapping[str, str] | None = None) -> None:
        lines = {name: _one_line(text) for name, text in (words or {}).items()}
        self._words = {name: line for name, line in lines.items() if line}

    def __getitem__(self, name: str) -> str:
        return self._words[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    def __len__(self) -> int:
        return len(self._words)

    def cache_key(self) -> tuple:
        return ()


def _one_line(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return " ".join(printable.split()).lstrip("# ")[:_MOST_LETTERS].rstrip()


def from_comments(text: str, parameters: Collection[str]) -> Meanings:
    """From a model file: the comment after a parameter, or else those on the lines just above."""
    found, table, above = {}, "", list[str]()
    for line in text.replace("\r", "").split("\n"):
        if line.lstrip().startswith("#"):
            comment = line.strip().strip("#")
            is_prose = re.search(r"[^\W_]", comment) and not _DISUSED.fullmatch(comment)
            above += [comment] if is_prose else []
            continue
        if heading := _HEADING.fullmatch(line):
            table = heading[1]
        elif table == "parameters" and (entry := _ENTRY.fullmatch(line)) and entry[1] in parameters:
            found[entry[1]] = entry[2] or " ".join(above)
        above = []
    return Meanings(found)
