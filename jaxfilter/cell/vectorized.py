"""Vectorized evaluation of many expressions: those of the same form become one array operation.

A large model has thousands of scalar operations, each of which JAX would trace, differentiate and
compile. It has only a few forms, such as k*x*y. Operands are gathered by index from a few vectors,
which are computed in order of their depth in the expressions.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.parser import SIGNALS, Node

_SHORT_SUM = 3  # the terms of a longer one are grouped apart, or each length would be a form
_EXPONENTS = {"pow": 1, "hill": 2, "hill_repression": 2}  # whole ones are multiplied out


class _Vector(NamedTuple):
    """The key of a vector of values that are computed together.

    Values that depend only on parameters have vectors of their own, which need no derivatives by
    state.
    """

    level: int  # it reads only lower ones
    kind: str


class _Location(NamedTuple):
    """The position of one value in a vector."""

    vector: _Vector
    row: int  # in its group
    group: "_FormGroup | None" = None

    @property
    def position(self) -> int:
        return self.row + (self.group.offset if self.group else 0)


_STATES, _SIGNALS, _PARAMETERS, _NUMBERS = (
    _Vector(0, kind) for kind in ("states", "signals", "parameters", "numbers")
)
_CONSTANT = ("parameters", "numbers", "constant")


class _FormGroup:
    """Expressions of one form, with a row of operands for each. A form of None means a sum."""

    def __init__(self, form: Node | None) -> None:
        self.form, self.offset = form, 0
        self.rows: list[list[_Location]] = []

    def values(self, vectors: Mapping[_Vector, Array]) -> Array:
        if self.form is None:
            return _gather(vectors, self.rows).sum(axis=1)
        operands = {
            str(i): _gather(vectors, [column])[0]
            for i, column in enumerate(zip(*self.rows, strict=True))
        }
        return jnp.asarray(evaluate(self.form, operands, jnp), vectors[_NUMBERS].dtype)


class Vectorized:
    """A function of the arrays (x, v, p) that evaluates `trees` as one array.

    `definitions` are named subexpressions that the trees may use, in dependency order.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        definitions: Mapping[str, Node],
        states: Sequence[str],
        signals: Sequence[str],
        parameters: Sequence[str],
    ) -> None:
        given = ((_STATES, states), (_SIGNALS, signals), (_PARAMETERS, parameters))
        self._named = {
            k: _Location(vector, i) for vector, names in given for i, k in enumerate(names)
        }
        self._numbers: list[float] = []
        self._zero = self._number(0.0)
        self._groups: dict[_Vector, dict[object, _FormGroup]] = defaultdict(dict)
        for name, tree in definitions.items():
            self._named[name] = self._locate(tree)
        self._results = [self._locate(tree) for tree in trees]
        for groups in self._groups.values():
            offset = 0
            for group in groups.values():
                group.offset, offset = offset, offset + len(group.rows)

    def __call__(self, x: Array, v: Array, p: Array) -> Float[Array, " tree"]:
        numbers = jnp.asarray(np.array(self._numbers), x.dtype)
        vectors = {_STATES: x, _SIGNALS: v, _PARAMETERS: p, _NUMBERS: numbers}
        for vector in sorted(self._groups):
            groups = self._groups[vector].values()
            vectors[vector] = jnp.concatenate([group.values(vectors) for group in groups])
        return _gather(vectors, [self._results])[0]

    def _number(self, value: float) -> _Location:
        self._numbers.append(value)
        return _Location(_NUMBERS, len(self._numbers) - 1)

    def _locate(self, node: Node) -> _Location:
        """Schedule the evaluation of `node`, and return where its value will be."""
        if node.op == "name" or node.op in SIGNALS:
            return self._named[node.text if node.op == "name" else signal_name(node)]
        if _is_number(node):
            return self._number(evaluate(node, {}, np))
        if node.op == "sum":
            terms = [self._locate(term) for term in node.args]
            width = 1 << (len(terms) - 1).bit_length()  # so that there are few widths
            return self._add_row(width, None, terms + [self._zero] * (width - len(terms)))
        operands: list[_Location] = []
        form = self._form(node, operands)
        return self._add_row((form, *(item.vector for item in operands)), form, operands)

    def _form(self, node: Node, operands: list[_Location]) -> Node:
        """Return `node` with numbered placeholders for its operands, which join `operands`."""
        is_leaf = node.op == "name" or node.op in SIGNALS or _is_number(node)
        if node.op != "over" and (is_leaf or (node.op == "sum" and len(node.args) > _SHORT_SUM)):
            operands.append(self._locate(node))
            return Node("name", text=str(len(operands) - 1))
        args = (
            arg if i == _EXPONENTS.get(node.op) and _is_number(arg) else self._form(arg, operands)
            for i, arg in enumerate(node.args)
        )
        return Node(node.op, tuple(args))

    def _add_row(self, key: object, form: Node | None, operands: list[_Location]) -> _Location:
        """Add an expression to the group `key`, one level above its deepest operand."""
        is_constant = all(item.vector.kind in _CONSTANT for item in operands)
        level = 1 + max(item.vector.level for item in operands)
        vector = _Vector(level, "constant" if is_constant else "varying")
        group = self._groups[vector].setdefault(key, _FormGroup(form))
        group.rows.append(operands)
        return _Location(vector, len(group.rows) - 1, group)


def _is_number(node: Node) -> bool:
    """Return whether an expression is made of literals alone."""
    return node.op != "name" and node.op not in SIGNALS and all(map(_is_number, node.args))


def _gather(vectors: Mapping[_Vector, Array], table: Sequence[Sequence[_Location]]) -> Array:
    """Gather values by index. A product with the stoichiometric matrix would spread any NaN."""
    used = sorted({item.vector for row in table for item in row})
    starts = dict(zip(used, np.cumsum([0, *(len(vectors[k]) for k in used)]), strict=False))
    index = np.array([[starts[p.vector] + p.position for p in row] for row in table], np.int32)
    return jnp.take(jnp.concatenate([vectors[k] for k in used]), index, mode="clip")
