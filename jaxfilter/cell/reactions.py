"""Reactions as text, "reactants -> products; rate", and the equations that they make."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple, NoReturn

from jaxfilter.cell.parser import NAME
from jaxfilter.errors import JaxfilterError

_ARROW = re.compile("(<->|<=>|\u21cc|\u2194|->|\u2192)")
_TERM = re.compile(
    rf"(?:(?P<count>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+(?=[\s*]))?|\(.*\))\s*\*?\s*)?"
    rf"(?P<species>{NAME.pattern})"
)
_NOTHING = ("", "0", "\u2205")


class Chemistry(NamedTuple):
    """The tables [reactions] and [diffusion], as they are written."""

    reactions: Mapping[str, str]
    diffusion: Mapping[str, str]


NO_CHEMISTRY = Chemistry({}, {})


class Reaction(NamedTuple):
    name: str
    reactants: tuple[str, ...]
    used_up: tuple[str, ...]  # the constants that are reactants, and no products
    changes: dict[str, str]  # of each species, as an expression; those that it leaves alone have 0
    rate: str
    reversible: bool
    has_two_rates: bool  # then `rate` is the first less the second


def parse_reaction(name: str, text: str, constants: Collection[str]) -> Reaction:
    """A species among the `constants` is held at its value."""

    def fail(problem: str) -> NoReturn:
        raise JaxfilterError(
            f'The reaction {name} {problem}. Write it as in "A + 2 B -> C; k*A*B^2", or with <-> '
            "and a rate for each direction."
        )

    scheme, *rates = (part.strip() for part in text.strip().removesuffix(";").split(";"))
    if len(parts := _ARROW.split(scheme)) != 3:
        fail("needs one arrow")
    reversible = parts[1] not in ("->", "\u2192")
    if not 0 < len(rates) <= 1 + reversible or not all(rates):
        fail("needs one rate, after a semicolon")
    counts: dict[str, list[str]] = defaultdict(list)
    reactants = []
    held: dict[str, list[str]] = {"-": [], "+": []}
    for sign, side in (("-", parts[0]), ("+", parts[2])):
        for term in () if side.strip() in _NOTHING else _terms(side):
            if not (found := _TERM.fullmatch(term)):
                fail(f"has {term!r} where a species should be")
            if found["species"] not in constants:
                counts[found["species"]].append(sign + (found["count"] or "1"))
                reactants += [found["species"]] * (sign == "-")
            else:
                held[sign].append(found["species"])
    if all(side.strip() in _NOTHING for side in parts[::2]):
        fail("has neither reactants nor products")
    rate = rates[0] if len(rates) == 1 else f"({rates[0]}) - ({rates[1]})"
    changes = {species: _net(terms) for species, terms in counts.items()}
    used_up = tuple(species for species in held["-"] if species not in held["+"])
    return Reaction(name, tuple(reactants), used_up, changes, rate, reversible, len(rates) == 2)


def _terms(side: str) -> list[str]:
    """Split at each + that is outside parentheses, and in no exponent."""
    terms, depth = [""], 0
    for letter in side:
        depth += (letter == "(") - (letter == ")")
        if letter == "+" and not depth and not re.fullmatch(r"\s*[0-9.]+[eE]", terms[-1]):
            terms.append("")
        else:
            terms[-1] += letter
    return [term.strip() for term in terms]


def _net(counts: list[str]) -> str:
    try:
        return repr(sum(map(float, counts))).removesuffix(".0")
    except ValueError:
        return f"({' '.join(counts)})"


def term(change: str, rate: str) -> str:
    """What a reaction adds to an equation, with its sign."""
    sign, size = ("-", change[1:]) if change[0] == "-" else ("+", change)
    return f"{sign} {f'{size}*' * (size != '1')}({rate})"
