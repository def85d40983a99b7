"""A cell written as text: equations and readouts, checked and turned into f, g and h."""

import graphlib
import math
from collections.abc import Mapping, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxfilter.cell.cell import Cell, Values
from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.inputs import input_name
from jaxfilter.cell.model import Labels, Model, assemble, definition_of
from jaxfilter.cell.parser import COUPLINGS, NAME, Node, parse
from jaxfilter.errors import JaxfilterError, resolve


class TextCell(Cell):
    """A cell from expressions. A readout may be used by name in any other expression."""

    def __init__(
        self, equations: Mapping[str, str], readouts: Mapping[str, str], parameters: Sequence[str]
    ) -> None:
        self.equations, self.formulas = dict(equations), dict(readouts)
        names = [*equations, *parameters, *readouts]
        for name in names:
            if not NAME.fullmatch(name):
                raise JaxfilterError(
                    f"{name!r} cannot be a name in equations. Use letters, digits and "
                    "underscores, and do not start with a digit."
                )
        self.rate_trees = {
            k: _tree(text, f"the equation for {k}", names) for k, text in equations.items()
        }
        self.readout_trees = {
            k: _tree(text, f"the readout {k}", names) for k, text in readouts.items()
        }
        self._order = _in_order_of_use(self.readout_trees)
        self._signals = {
            signal_name(node): node
            for tree in (*self.rate_trees.values(), *self.readout_trees.values())
            for node in tree.walk()
            if node.op in COUPLINGS
        }
        self._local = self._check_signals()
        kinds = {name: node.op for name, node in self._signals.items()}
        key = (tuple(equations.items()), tuple(readouts.items()))
        super().__init__(
            self._f, self._g, self._h, [*equations], parameters, kinds, [*readouts], key
        )

    def _check_signals(self) -> list[str]:
        """Refuse a signal inside a signal. Returns the readouts that use no signal."""
        local: list[str] = []

        def is_local(tree: Node) -> bool:
            return not any(
                node.op in COUPLINGS
                or (
                    node.op == "name" and node.text in self.readout_trees and node.text not in local
                )
                for node in tree.walk()
            )

        for name in self._order:
            if is_local(self.readout_trees[name]):
                local.append(name)
        for name, node in self._signals.items():
            if not is_local(node.args[0]):
                raise JaxfilterError(
                    f"{name} has one coupling inside another, but a signal may depend only on its "
                    "own cell. Give the inner one a state that follows it quickly."
                )
        return local

    def _with_readouts(self, names: Sequence[str], values: Values, xp: ModuleType) -> Values:
        values = dict(values)
        for name in names:
            values[name] = evaluate(self.readout_trees[name], values, xp)
        return values

    def _f(self, x: Values, v: Values, p: Values, xp: ModuleType = jnp) -> Values:
        values = self._with_readouts(self._order, {**x, **v, **p}, xp)
        return {name: evaluate(tree, values, xp) for name, tree in self.rate_trees.items()}

    def _g(self, x: Values, p: Values, xp: ModuleType = jnp) -> Values:
        values = self._with_readouts(self._local, {**x, **p}, xp)
        return {name: evaluate(node.args[0], values, xp) for name, node in self._signals.items()}

    def _h(self, x: Values, v: Values, p: Values) -> Values:
        return self._with_readouts(self._order, {**x, **v, **p}, jnp)

    def sample(
        self, x: np.ndarray, extra: np.ndarray, p: np.ndarray, row_sums: Sequence[float]
    ) -> np.ndarray:
        # NumPy needs no compilation, which would otherwise delay every first analysis.
        states, added, params = self.named(x, extra, p)
        with np.errstate(all="ignore"):
            sent = self._g(states, params, np)
            v = {k: total * sent[k] + added[k] for k, total in zip(sent, row_sums, strict=True)}
            rates = self._f(states, v, params, np)
        return np.stack([np.broadcast_to(rate, x.shape[1:]) for rate in rates.values()])


def _tree(text: str, where: str, names: Sequence[str]) -> Node:
    """The parsed text, with every name checked."""
    declared = set(names)

    def checked(node: Node) -> Node:
        if node.op != "name":
            return node._replace(args=tuple(map(checked, node.args)))
        if node.text in declared:
            return node
        if node.text in ("pi", "π"):
            return Node("number", text=repr(math.pi))
        if node.text in ("t", "time"):
            raise JaxfilterError(
                f"Unknown name {node.text!r} in {where}. A model cannot use explicit time, as it "
                "would have no steady state. If this is a constant, add it to [parameters]."
            )
        return node._replace(text=resolve(node.text, names, "name", f" in {where}"))

    return checked(parse(text, where))


def _in_order_of_use(trees: Mapping[str, Node]) -> list[str]:
    uses = {
        name: [node.text for node in tree.walk() if node.op == "name" and node.text in trees]
        for name, tree in trees.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"Readouts are defined by each other: {' -> '.join(error.args[1])}. "
            "Write one of them in terms of states and parameters."
        ) from None


def text_model(
    equations: dict[str, str],
    readouts: dict[str, str],
    parameters: Values,
    start: Values,
    labels: Labels,
) -> Model:
    if not equations:
        raise JaxfilterError(
            'There are no [equations]. Give one for each state, as in u = "1 - u".'
        )
    built = assemble(TextCell(equations, readouts, list(parameters)), parameters, start, labels)
    if labels.readout is not None:
        resolve(labels.readout, built.cell.readouts, "readout")
    if labels.input is not None:
        input_name(built.cell, labels.input)
    return built.model()


def written_cell(model: Model) -> TextCell:
    if not isinstance(cell := definition_of(model).cell, TextCell):
        raise JaxfilterError(
            f"{model.name} is made of Python functions, which a model file cannot hold. "
            "Store `model.params`, or write its equations as a model file."
        )
    return cell
