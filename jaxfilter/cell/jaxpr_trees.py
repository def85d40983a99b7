"""Recovery of expression trees from the jaxpr of a model's Python functions, for display."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.parser import UNARY, Node
from jaxfilter.runtime.tracing import real_dtype

_UNCHANGED = ("convert_element_type", "copy", "stop_gradient")
_NAMES = {
    **{name: name for name in (*UNARY, "pow", "min", "max", "logistic", "log1p", "expm1", "erf")},
    **{"neg": "neg", "add": "sum", "mul": "product"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
}


class NoFormulaError(Exception):
    """A function uses something that no formula can show, such as a loop or an array."""


def traced_trees(cell: Cell) -> tuple[dict[str, Node], dict[str, Node]]:
    """Return the expression trees of the rates, and those of the readouts that are no states."""
    x, p = ({n: Node("name", text=n) for n in names} for names in (cell.states, cell.parameters))
    sent = _trees(cell.g, x, {}, p)
    v = {name: Node(kind, (sent[name],)) for name, kind in cell.signals}
    rates = _trees(cell.f, x, v, p)
    return {name: rates[name] for name in cell.states}, _trees(cell.h, x, v, p)


def _trees(function: Callable, *given: Mapping[str, Node]) -> dict[str, Node]:
    """Trace `function` on scalars, and return its results as trees over the `given` nodes."""
    leaves, tree = jax.tree.flatten(given, is_leaf=lambda part: isinstance(part, Node))
    scalars = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct((), real_dtype())] * len(leaves))
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*scalars)
    return jax.tree.unflatten(jax.tree.structure(shapes), _interpret(program, leaves))


def _number(value: Any) -> Node:  # noqa: ANN401
    if np.ndim(value):
        raise NoFormulaError
    size = Node("number", text=repr(abs(float(value))))
    return Node("neg", (size,)) if value < 0 else size


def _interpret(closed: Any, inputs: Sequence[Node]) -> list[Node]:  # noqa: ANN401
    """Evaluate a jaxpr symbolically, on expression trees."""
    program = closed.jaxpr
    given = [*map(_number, closed.consts), *inputs]
    known = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(variable: Any) -> Node:  # noqa: ANN401
        return _number(variable.val) if hasattr(variable, "val") else known[variable]

    for eqn in program.eqns:
        name, args = eqn.primitive.name, tuple(map(read, eqn.invars))
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _interpret(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], args)
        else:
            results = [_operation(name, args, eqn.params)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _operation(name: str, args: tuple[Node, ...], params: Mapping[str, Any]) -> Node:
    """Return the node for one JAX primitive, or raise `NoFormulaError`."""
    if name in _UNCHANGED:
        return args[0]
    if name in ("sub", "div"):
        whole, part = ("sum", "neg") if name == "sub" else ("product", "over")
        return Node(whole, (args[0], Node(part, args[1:])))
    if name in ("integer_pow", "square"):
        return Node("pow", (args[0], _number(params.get("y", 2))))
    if name == "select_n" and len(args) == 3:
        return Node("where", (args[0], args[2], args[1]))
    if name not in _NAMES:
        raise NoFormulaError
    return Node(_NAMES[name], args)
