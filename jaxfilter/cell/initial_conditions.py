"""Initial conditions that are expressions of the parameters."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.cell.cell import Cell, Params
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import SIGNALS, Node
from jaxfilter.cell.text_cell import TextCell, checked_tree, dependency_order
from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.tracing import Scalar

Formulas = tuple[tuple[str, str], ...]  # a state, and the expression for its start


@functools.lru_cache(maxsize=64)
def _trees(cell: Cell, formulas: Formulas) -> dict[str, Node]:
    """Parse the formulas, and return them with the readouts that they use, in dependency order."""
    readouts = cell.readout_trees if isinstance(cell, TextCell) else {}
    names = dict.fromkeys([*cell.parameters, *cell.states, *readouts])
    trees = {k: checked_tree(text, f"the start of {k}", names) for k, text in formulas}
    waiting = list(trees.items())
    for state, tree in waiting:
        for node in tree.walk():
            if node.op in SIGNALS:
                raise JaxfilterError(
                    f"The start of {state} reads other cells. Write it with parameters; for a "
                    "start that differs between cells, give `simulate` an initial field."
                )
            if node.op == "name" and node.text in readouts and node.text not in trees:
                trees[node.text] = readouts[node.text]
                waiting.append((state, trees[node.text]))
    return {name: trees[name] for name in dependency_order(trees, "Starts", "parameters")}


def start_values(cell: Cell, formulas: Formulas, p: Params, given: Params) -> tuple[Scalar, ...]:
    """Return the initial state: `given`, with each formula's value in place of its state's.

    In a formula, the name of a state means that state's initial value.
    """
    if not formulas:
        return tuple(given)
    values = dict(zip((*cell.states, *cell.parameters), (*given, *p), strict=True))
    xp = jnp if any(isinstance(value, jax.Array) for value in values.values()) else np
    with np.errstate(all="ignore"):
        for name, tree in _trees(cell, formulas).items():
            values[name] = evaluate(tree, values, xp)
    return tuple(values[name] for name in cell.states)


def parameters_read(cell: Cell, formulas: Formulas) -> frozenset[int]:
    """Return the indices of the parameters that the formulas depend on."""
    nodes = (node for tree in _trees(cell, formulas).values() for node in tree.walk())
    names = {node.text for node in nodes if node.op == "name"}
    return frozenset(i for i, name in enumerate(cell.parameters) if name in names)


def shifted_to(cell: Cell, formulas: Formulas, p: Params, x: Sequence[float]) -> dict[str, str]:
    """Add a constant to each formula, so that it gives `x` at the parameters `p`."""
    texts = {}
    for state, text in formulas:
        index = cell.states.index(state)
        now = float(start_values(cell, ((state, text),), p, x)[index])
        texts[state] = f"{x[index]!r} + (({text}) - ({now!r}))"
    return texts
