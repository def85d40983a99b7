"""What an SBML model says, as formulas in the model file's own syntax."""

import dataclasses
import functools
import graphlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import Node, parse
from jaxfilter.errors import JaxfilterError

Values = dict[str, float | np.ndarray]


class Event(NamedTuple):
    name: str
    trigger: str
    assignments: dict[str, str]
    delay: str
    priority: str
    true_before_start: bool
    persistent: bool
    uses_trigger_values: bool


class Reaction(NamedTuple):
    reversible: bool
    reactants: list[tuple[str, str]]  # each one's count and species
    products: list[tuple[str, str]]


@dataclasses.dataclass
class System:
    """`problems` says why a name has no usable value. That matters only if a rate reads it."""

    taken: set[str]
    clock: str = ""
    equations: dict[str, str] = dataclasses.field(default_factory=dict)
    readouts: dict[str, str] = dataclasses.field(default_factory=dict)
    initial: dict[str, str] = dataclasses.field(default_factory=dict)  # of states and constants
    assigned: list[str] = dataclasses.field(default_factory=list)  # by an initial assignment
    events: list[Event] = dataclasses.field(default_factory=list)
    problems: dict[str, str] = dataclasses.field(default_factory=dict)
    # Species that are kept as amounts, since their compartment changes: the amount, the volume.
    amounts: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    rates_of: dict[str, str] = dataclasses.field(default_factory=dict)  # a readout for each rateOf
    reactions: dict[str, Reaction] = dataclasses.field(default_factory=dict)
    # Species whose equation is their reactions alone: what each one's amount is divided by.
    reacting: dict[str, str] = dataclasses.field(default_factory=dict)
    conversion_factors: dict[str, str] = dataclasses.field(default_factory=dict)

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def reach(self, formulas: Iterable[str]) -> set[str]:
        """Every name that these formulas read, directly or through readouts."""
        reached, waiting = set(), [name for formula in formulas for name in names_in(formula)]
        while waiting:
            if (name := waiting.pop()) not in reached:
                reached.add(name)
                waiting += names_in(self.readouts.get(name, "0"))
        return reached


@functools.lru_cache(maxsize=4096)
def tree(formula: str) -> Node:
    return parse(formula, "an SBML formula")


def names_in(formula: str) -> set[str]:
    return {node.text for node in tree(formula).walk() if node.op == "name"}


def value_of(formula: str, values: Values) -> float | np.ndarray:
    with np.errstate(all="ignore"):
        return evaluate(tree(formula), values, np)


def in_order(formulas: Mapping[str, str]) -> list[str]:
    """Each name after those that it reads, which are listed too."""
    uses = {name: sorted(names_in(formula)) for name, formula in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"These are defined by each other: {' -> '.join(error.args[1])}."
        ) from None
