"""The equations of a cell made of Python functions, as expression trees for display."""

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


class NotWrittenError(Exception):
    """A function does something that has no place in a formula, such as a loop."""


def traced_trees(cell: Cell) -> tuple[dict[str, Node], dict[str, Node]]:
    """Those of the rates, and of the further readouts."""
    x, p = ({n: Node("name", text=n) for n in names} for names in (cell.states, cell.parameters))
    sent = _trees(cell.g, x, {}, p)
    v = {name: Node(kind, (sent[name],)) for name, kind in cell.signals}
    rates = _trees(cell.f, x, v, p)
    return {name: rates[name] for name in cell.states}, _trees(cell.h, x, v, p)


def _trees(function: Callable, *given: Mapping[str, Node]) -> dict[str, Node]:
    leaves, tree = jax.tree.flatten(given, is_leaf=lambda part: isinstance(part, Node))
    scalars = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct((), real_dtype())] * len(leaves))
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*scalars)
    return jax.tree.unflatten(jax.tree.structure(shapes), _followed(program, leaves))


def _number(value: Any) -> Node:  # noqa: ANN401
    if np.ndim(value):
        raise NotWrittenError
    size = Node("number", text=repr(abs(float(value))))
    return Node("neg", (size,)) if value < 0 else size


def _followed(closed: Any, inputs: Sequence[Node]) -> list[Node]:  # noqa: ANN401
    program = closed.jaxpr
    given = [*map(_number, closed.consts), *inputs]
    known = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(variable: Any) -> Node:  # noqa: ANN401
        return _number(variable.val) if hasattr(variable, "val") else known[variable]

    for step in program.eqns:
        name, args = step.primitive.name, tuple(map(read, step.invars))
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _followed(step.params.get("jaxpr") or step.params["call_jaxpr"], args)
        else:
            results = [_operation(name, args, step.params)]
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _operation(name: str, args: tuple[Node, ...], params: Mapping[str, Any]) -> Node:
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
        raise NotWrittenError
    return Node(_NAMES[name], args)
