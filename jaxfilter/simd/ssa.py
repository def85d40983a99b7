"""The compiler's intermediate representation: scalar operations in static single assignment form.

The graph is optimized as it is built, by constant folding, common subexpression elimination and
loop-invariant code motion. A product with a constant zero is folded to zero, so a sparse Jacobian
costs only its nonzero entries.
"""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
MAX_NODES = 150_000  # XLA compiles a longer program faster, as loops over arrays

_COMPARISONS = ("lt", "le", "eq", "ne")
_COMMUTATIVE = ("add", "mul", "and", "or", "xor", "eq", "ne")
_FOLDS: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", "abs")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "rint")},
    "and": operator.and_,
    "or": operator.or_,
    "shl": operator.lshift,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
}


class UnsupportedError(Exception):
    """The function is too large or uses an operation without a rule, so XLA must compile it."""


class Block:
    """A sequence of nodes. Nothing is hoisted out of a branch's block, which may be skipped.

    `outermost` is the farthest enclosing block that a node of this one may be hoisted to.
    """

    def __init__(self, parent: "Block | None", is_branch: bool) -> None:
        self.nodes: list[SsaNode] = []
        self.depth: int = parent.depth + 1 if parent else 0
        self.outermost: Block = parent.outermost if parent and not is_branch else self
        self.is_open = True


@dataclasses.dataclass(slots=True, eq=False, repr=False)
class SsaNode:
    """One scalar operation and its result.

    `detail` holds a constant's value, the array of a load, or the blocks of a loop or branch.
    """

    op: str
    args: tuple["SsaNode", ...]
    dtype: np.dtype
    detail: Any
    block: Block
    number: int

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def equals(self, value: float) -> bool:
        """Return whether this node is the constant `value`."""
        return self.op == "constant" and self.detail == value


class SsaGraph:
    """A scalar program under construction. `g("add", a, b)` adds an operation and returns it."""

    def __init__(self) -> None:
        self.entry = self._block = Block(None, True)
        self.size = 0
        self.tables: list[np.ndarray] = []  # constants that are read at a computed index
        self._known: dict[tuple, SsaNode] = {}

    def constant(self, value: Any, dtype: np.dtype) -> SsaNode:  # noqa: ANN401
        value = dtype.type(value)
        if (node := self._known.get(key := (dtype, value.tobytes()))) is None:
            node = self._known[key] = self._new("constant", (), dtype, value, self.entry)
        return node

    def __call__(self, op: str, *given: SsaNode | float) -> SsaNode:
        """Return the node for `op` on operands of one dtype, to which numbers are converted."""
        dtype = next(arg.dtype for arg in given if isinstance(arg, SsaNode))
        args = [arg if isinstance(arg, SsaNode) else self.constant(arg, dtype) for arg in given]
        dtype = BOOL if op in _COMPARISONS else dtype
        if op in _FOLDS and args[0].is_constant and args[-1].is_constant:
            return self.constant(_FOLDS[op](*(arg.detail for arg in args)), dtype)
        if op in _COMMUTATIVE:  # a constant comes last
            args.sort(key=lambda arg: (arg.is_constant, arg.number))
        return self._simplified(op, args[0], args[-1]) or self.node(op, tuple(args), dtype)

    def _simplified(self, op: str, a: SsaNode, b: SsaNode) -> SsaNode | None:
        """Apply an algebraic identity such as a * 1 = a, or return None if none applies."""
        if b.is_constant:
            if b.detail == 0 and op in ("add", "sub", "or", "xor", "mul", "and"):
                return b if op in ("mul", "and") else a
            if op in ("mul", "div") and abs(b.detail) == 1:
                return a if b.detail == 1 else self("neg", a)
            if op == "div" and b.dtype.kind == "f" and abs(np.frexp(b.detail)[0]) == 0.5:
                return self("mul", a, 1 / b.detail)
            if op in ("and", "or") and b.dtype == BOOL:
                return a if op == "and" else b
        elif a.equals(0) and op in ("sub", "div"):
            return self("neg", b) if op == "sub" else a
        elif op in ("neg", "abs") and a.op == "neg":
            return a.args[0] if op == "neg" else self("abs", a.args[0])
        elif (op == "abs" and a.op == "abs") or (op in ("and", "or") and a is b):
            return a
        elif op in ("add", "sub") and b.op == "neg":
            return self("sub" if op == "add" else "add", a, b.args[0])
        return None

    def select(self, flag: SsaNode, true: SsaNode | float, false: SsaNode | float) -> SsaNode:
        dtype = (true if isinstance(true, SsaNode) else false).dtype  # type: ignore[union-attr]
        a, b = (v if isinstance(v, SsaNode) else self.constant(v, dtype) for v in (true, false))
        if flag.is_constant or a is b:
            return b if flag.equals(0) else a
        if a.equals(0) and b.equals(0):
            return a
        if flag.op == "xor" and flag.args[1].is_constant:
            return self.select(flag.args[0], b, a)
        if dtype == BOOL and (b.equals(0) or a.equals(1)):
            return self("and", flag, a) if b.equals(0) else self("or", flag, b)
        return self.node("select", (flag, a, b), dtype)

    def convert(self, a: SsaNode, dtype: np.dtype) -> SsaNode:
        if a.dtype == dtype:
            return a
        if a.is_constant:
            return self.constant(a.detail.astype(dtype), dtype)
        if a.dtype == BOOL:
            return self.select(a, self.constant(1, dtype), 0)
        return self("ne", a, 0) if dtype == BOOL else self.node("convert", (a,), dtype)

    def bitcast(self, a: SsaNode, dtype: np.dtype) -> SsaNode:
        if a.dtype.itemsize != dtype.itemsize:
            raise UnsupportedError("a bitcast between sizes")
        if a.is_constant:
            return self.constant(a.detail.view(dtype), dtype)
        return self.node("bitcast", (a,), dtype)

    def maximum(self, a: SsaNode, b: SsaNode) -> SsaNode:
        """Return the larger operand, or NaN if either is NaN, as JAX does."""
        a, b = (b, a) if b.is_constant else (a, b)
        if a.equals(0) and b.op == "abs":
            return b
        return self._unless_nan(a, self.select(self("lt", b, a), a, b))

    def minimum(self, a: SsaNode, b: SsaNode) -> SsaNode:
        a, b = (b, a) if b.is_constant else (a, b)
        return self._unless_nan(a, self.select(self("lt", a, b), a, b))

    def _unless_nan(self, a: SsaNode, value: SsaNode) -> SsaNode:
        return self.select(self("ne", a, a), a, value) if a.dtype.kind == "f" else value

    def clip(self, a: SsaNode, low: float, high: float) -> SsaNode:
        bounds = [self.constant(bound, a.dtype) for bound in (low, high)]
        return self.minimum(self.maximum(a, bounds[0]), bounds[1])

    def node(
        self, op: str, args: tuple[SsaNode, ...], dtype: np.dtype, detail: object = None
    ) -> SsaNode:
        """Add a pure operation to the outermost block that has its arguments, or reuse its twin."""
        node = self._known.get(key := (op, args, dtype, detail))
        if node is None or not node.block.is_open:
            block = self._block.outermost
            for arg in args:
                block = arg.block if arg.block.depth > block.depth else block
            node = self._known[key] = self._new(op, args, dtype, detail, block)
            block.nodes.append(node)
        return node

    def _new(self, op: str, args: tuple, dtype: np.dtype, detail: object, block: Block) -> SsaNode:
        self.size += 1
        if self.size > MAX_NODES:
            raise UnsupportedError("too many operations")
        return SsaNode(op, args, dtype, detail, block, self.size)

    @contextlib.contextmanager
    def _inside(self, is_branch: bool) -> Iterator[Block]:
        parent, self._block = self._block, Block(self._block, is_branch)
        yield self._block
        self._block.is_open, self._block = False, parent

    def loop(
        self,
        first: Sequence[SsaNode],
        condition: Callable[[list[SsaNode]], SsaNode],
        step: Callable[[list[SsaNode]], Sequence[SsaNode]],
    ) -> list[SsaNode]:
        """Add a loop like `lax.while_loop`, and return the final values of its state.

        The arguments of a carried node are its initial value, its next value and the loop.
        """
        with self._inside(False) as header:
            carried = [self._new("carried", (node,), node.dtype, None, header) for node in first]
            flag = condition(carried)
            with self._inside(False) as body:
                following = step(carried)
        loop = self._new("loop", (flag,), BOOL, (header, body, carried), self._block)
        self._block.nodes.append(loop)
        for node, new in zip(carried, following, strict=True):
            node.args += (new, loop)
        return [self._new("last", (node,), node.dtype, None, self._block) for node in carried]

    def branch(self, flag: SsaNode, compute: Callable[[], Sequence[SsaNode]]) -> list[SsaNode]:
        """Add a block that runs only if some lane has `flag`, and return its results.

        The results are undefined in the other lanes.
        """
        with self._inside(True) as block:
            values = compute()
        results: list[SsaNode] = []
        branch = self._new("branch", (flag,), BOOL, (block, results), self._block)
        self._block.nodes.append(branch)
        results += [self._new("joined", (v, branch), v.dtype, None, self._block) for v in values]
        return results
