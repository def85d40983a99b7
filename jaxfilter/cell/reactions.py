"""Parsing of reactions, written "reactants -> products; rate", into stoichiometry and rate law."""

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
    """The tables [reactions] and [diffusion] of a model file, unparsed."""

    reactions: Mapping[str, str]
    diffusion: Mapping[str, str]


NO_CHEMISTRY = Chemistry({}, {})


class Reaction(NamedTuple):
    """One reaction's stoichiometry and rate law, as the text of expressions."""

    name: str
    reactants: tuple[str, ...]
    used_up: tuple[str, ...]  # constant species that are reactants but not products
    changes: dict[str, str]  # each species' net stoichiometric coefficient; "0" for a catalyst
    rate: str
    reversible: bool
    has_two_rates: bool  # if so, `rate` is the forward rate minus the backward rate


def parse_reaction(name: str, text: str, constants: Collection[str]) -> Reaction:
    """Parse one reaction. A species in `constants` is held fixed, and gets no equation."""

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
    changes = {species: _net_coefficient(terms) for species, terms in counts.items()}
    used_up = tuple(species for species in held["-"] if species not in held["+"])
    return Reaction(name, tuple(reactants), used_up, changes, rate, reversible, len(rates) == 2)


def _terms(side: str) -> list[str]:
    """Split one side of a reaction at each + outside parentheses and numbers such as 1e+3."""
    terms, depth = [""], 0
    for letter in side:
        depth += (letter == "(") - (letter == ")")
        if letter == "+" and not depth and not re.fullmatch(r"\s*[0-9.]+[eE]", terms[-1]):
            terms.append("")
        else:
            terms[-1] += letter
    return [term.strip() for term in terms]


def _net_coefficient(counts: list[str]) -> str:
    """Sum signed stoichiometric coefficients: as a number if possible, else as an expression."""
    try:
        return repr(sum(map(float, counts))).removesuffix(".0")
    except ValueError:
        return f"({' '.join(counts)})"


def equation_term(change: str, rate: str) -> str:
    """Return the signed term, coefficient times rate, that a reaction adds to an equation."""
    sign, size = ("-", change[1:]) if change[0] == "-" else ("+", change)
    return f"{sign} {f'{size}*' * (size != '1')}({rate})"
