"""An SBML model as formulas in the syntax of model files, and helpers to evaluate them."""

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


class SbmlEvent(NamedTuple):
    """An SBML event: assignments that run, after a delay, when a trigger becomes true."""

    name: str
    trigger: str
    assignments: dict[str, str]
    delay: str
    priority: str
    true_before_start: bool
    persistent: bool
    uses_trigger_values: bool


class SbmlReaction(NamedTuple):
    """The stoichiometry of an SBML reaction. Its rate is the readout of the same name."""

    reversible: bool
    reactants: list[tuple[str, str]]  # pairs of a stoichiometric coefficient and a species
    products: list[tuple[str, str]]


@dataclasses.dataclass
class SbmlModel:
    """The equations, initial values, events and reactions of an SBML model.

    `taken` holds the names in use, and `clock` is the name of the time variable. `problems` says
    why a name has no usable value, which is an error only if a rate depends on that name.
    """

    taken: set[str]
    clock: str = ""
    equations: dict[str, str] = dataclasses.field(default_factory=dict)
    readouts: dict[str, str] = dataclasses.field(default_factory=dict)
    initial: dict[str, str] = dataclasses.field(default_factory=dict)  # of states and constants
    assigned: list[str] = dataclasses.field(default_factory=list)  # by an initial assignment
    events: list[SbmlEvent] = dataclasses.field(default_factory=list)
    problems: dict[str, str] = dataclasses.field(default_factory=dict)
    # Species that are kept as amounts, since their compartment changes: the amount, the volume.
    amounts: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    rates_of: dict[str, str] = dataclasses.field(default_factory=dict)  # a readout for each rateOf
    reactions: dict[str, SbmlReaction] = dataclasses.field(default_factory=dict)
    # Species whose equation is their reactions alone: what each one's amount is divided by.
    reacting: dict[str, str] = dataclasses.field(default_factory=dict)
    conversion_factors: dict[str, str] = dataclasses.field(default_factory=dict)

    def new_name(self, name: str) -> str:
        """Reserve and return an unused name, adding underscores to `name` as needed."""
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def dependencies(self, formulas: Iterable[str]) -> set[str]:
        """Return every name that these formulas read, directly or through readouts."""
        reached, waiting = set(), [name for formula in formulas for name in names_in(formula)]
        while waiting:
            if (name := waiting.pop()) not in reached:
                reached.add(name)
                waiting += names_in(self.readouts.get(name, "0"))
        return reached


@functools.lru_cache(maxsize=4096)
def syntax_tree(formula: str) -> Node:
    """Parse a formula into its syntax tree."""
    return parse(formula, "an SBML formula")


def names_in(formula: str) -> set[str]:
    return {node.text for node in syntax_tree(formula).walk() if node.op == "name"}


def value_of(formula: str, values: Values) -> float | np.ndarray:
    """Evaluate a formula with NumPy. An undefined result is NaN, without a warning."""
    with np.errstate(all="ignore"):
        return evaluate(syntax_tree(formula), values, np)


def dependency_order(formulas: Mapping[str, str]) -> list[str]:
    """Sort the names, and those that their formulas read, topologically: dependencies first."""
    uses = {name: sorted(names_in(formula)) for name, formula in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"These are defined by each other: {' -> '.join(error.args[1])}."
        ) from None
