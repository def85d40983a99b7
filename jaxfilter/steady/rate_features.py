"""Features of the rate equations that a long time step could jump over: poles and narrow pulses."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import COMPARISONS, SIGNALS, Node
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.steady.batched import Flags, Vector
from jaxfilter.steady.well_mixed import WellMixedCell

_PERIODIC = ("sin", "cos", "tan", "floor", "ceil")


def _state_dependent_nodes(cell: Cell) -> Iterator[Node]:
    """Yield the subexpressions of the rates that depend on the states. A Python model has none."""
    if isinstance(cell, TextCell):
        for node in dict.fromkeys(n for tree in cell.rate_trees.values() for n in cell.reach(tree)):
            if any(part.op == "name" and part.text in cell.states for part in cell.reach(node)):
                yield node


@functools.lru_cache(maxsize=64)
def has_narrow_features(cell: Cell) -> bool:
    """Return whether a rate can change and change back, with no sign of that on either side.

    Such are two thresholds, a periodic function, and a bump like exp(-x^2).
    """
    nodes = list(_state_dependent_nodes(cell))
    inside_exp = {part for node in nodes if node.op == "exp" for part in node.walk()}
    return sum(node.op in COMPARISONS for node in nodes) > 1 or any(
        node.op in _PERIODIC or (node.op in ("pow", "abs") and node in inside_exp) for node in nodes
    )


@functools.lru_cache(maxsize=64)
def _denominators(cell: Cell) -> list[Node]:
    """Return the denominators that can change sign, and are made of states and parameters alone."""
    names = {*cell.states, *cell.parameters}

    def is_direct(part: Node) -> bool:
        return part.op not in SIGNALS and (part.op != "name" or part.text in names)

    below = (node.args[0] for node in _state_dependent_nodes(cell) if node.op == "over")
    return [n for n in below if all(map(is_direct, n.walk())) and "neg" in {p.op for p in n.walk()}]


def crosses_a_pole(cell: WellMixedCell, x: Vector) -> Flags:
    """Return whether some denominator has changed sign between the start and `x`."""
    names = (*cell.totals.cell.states, *cell.totals.cell.parameters)
    ends = [dict(zip(names, (*end, *cell.p), strict=True)) for end in (cell.start, x)]
    crosses = jnp.zeros(x.shape[1:], bool)
    for node in _denominators(cell.totals.cell):
        before, after = (jnp.sign(evaluate(node, values, jnp)) for values in ends)
        crosses |= before * after < 0
    return crosses
