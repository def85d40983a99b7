"""From a `Graph` to LLVM's text form, in which every node is a vector with a lane for each point.

A loop runs while any lane wants it to, and a lane that has finished keeps its values. So a point's
results never depend on the points beside it.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.simd.graph import BOOL, INDEX, Block, Graph, Node

NAME = "kernel"
CLAIM = 64  # points that a thread takes at a time

_INTEGER = {"add": "add", "sub": "sub", "mul": "mul", "and": "and", "or": "or", "xor": "xor"}
_INTEGER |= {"shl": "shl", "ashr": "ashr", "lshr": "lshr"}
_INSTRUCTIONS = {
    "f": {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"},
    "i": _INTEGER | {"div": "sdiv", "rem": "srem"},
    "u": _INTEGER | {"div": "udiv", "rem": "urem"},
    "b": _INTEGER,
}
_COMPARISONS = {
    "f": {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
    "i": {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"},
    "u": {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq", "ne": "icmp ne"},
    "b": {"eq": "icmp eq", "ne": "icmp ne"},
}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "rint"}


class Place(NamedTuple):
    """An entry of the array that holds a row for each point."""

    array: int
    offset: int
    row: int  # entries


def llvm_source(g: Graph, outputs: Sequence[tuple[Place, Node]], lanes: int, bits: int) -> str:
    """`void kernel(int64 (*arrays)[2], int64 points, int64 *claimed)`, for several threads to call.

    Each array is given by its address, and the rows from one point to the next: 1 or 0. A flag is
    `bits` wide, like the numbers that it selects.
    """
    return _Writer(_reached([node for _, node in outputs]), lanes, bits).module(g, outputs)


def _reached(nodes: Iterable[Node], following: dict | None = None) -> set[Node]:
    waiting = list(nodes)
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        for other in node.args if following is None else following[node]:
            if other not in seen:
                seen.add(other)
                waiting.append(other)
    return seen


def _varying(live: set[Node]) -> set[Node]:
    """The nodes that may differ between lanes."""
    users = collections.defaultdict(list)
    for node in live:
        for arg in node.args:
            users[arg].append(node)
    return _reached((node for node in live if node.op == "input"), users)


def _scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return f"i{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        number = np.nan if np.isnan(value) else value
        return f"0x{int(np.float64(number).view(np.uint64)):016X}"
    return str(int(value))


class _Writer:
    def __init__(self, live: set[Node], lanes: int, bits: int) -> None:
        self._live, self._varying = live, _varying(live)
        self._lanes, self._mask = lanes, f"<{lanes} x i{bits}>"
        self._flags = f"<{lanes} x i1>"
        self._lines: list[str] = []
        self._declared: set[str] = set()
        self._count, self._label = 0, "group"
        self._compared: dict[Node, str] = {}  # flags that this basic block has as single bits

    def module(self, g: Graph, outputs: Sequence[tuple[Place, Node]]) -> str:
        self._block(g.entry, None)
        for place, node in outputs:
            self._store(place, node)
        tables = [
            f"@table{i} = private constant [{len(table)} x {(kind := _scalar_type(table.dtype))}] "
            f"[{', '.join(f'{kind} {_literal(value)}' for value in table)}]"
            for i, table in enumerate(g.tables)
        ]
        # Lanes past the last point repeat it.
        points = (
            f"%lane{i} = add i64 %first, {i}\n"
            f"%point{i} = call i64 @llvm.smin.i64(i64 %lane{i}, i64 %last)"
            for i in range(self._lanes)
        )
        return "\n".join(
            [
                *tables,
                *sorted(self._declared),
                "declare i64 @llvm.smin.i64(i64, i64)",
                f"define void @{NAME}(ptr %arrays, i64 %points, ptr %claimed) nounwind {{",
                "entry:\n%last = sub i64 %points, 1\nbr label %claim",
                f"claim:\n%begin = atomicrmw add ptr %claimed, i64 {CLAIM} monotonic",
                f"%bound = add i64 %begin, {CLAIM}",
                "%end = call i64 @llvm.smin.i64(i64 %bound, i64 %points)",
                "%some = icmp slt i64 %begin, %points\nbr i1 %some, label %group, label %done",
                f"group:\n%first = phi i64 [%begin, %claim], [%next, %{self._label}]",
                *points,
                *self._lines,
                f"%next = add i64 %first, {self._lanes}\n%more = icmp slt i64 %next, %end",
                "br i1 %more, label %group, label %claim\ndone:\nret void\n}",
            ]
        )

    def _type(self, dtype: np.dtype) -> str:
        return self._mask if dtype == BOOL else f"<{self._lanes} x {_scalar_type(dtype)}>"

    def _name(self, node: Node) -> str:
        if node.op == "last":
            return self._name(node.args[0])
        if not node.is_constant:
            return f"%n{node.number}"
        kind = self._type(node.dtype)[:-1].split()[-1]
        value = -int(node.detail) if node.dtype == BOOL else _literal(node.detail)
        return f"<{', '.join([f'{kind} {value}'] * self._lanes)}>"

    def _typed(self, node: Node) -> str:
        return f"{self._type(node.dtype)} {self._name(node)}"

    def _value(self, instruction: str) -> str:
        self._count += 1
        self._lines.append(f"%t{self._count} = {instruction}")
        return f"%t{self._count}"

    def _begin(self, label: str) -> None:
        self._label, self._compared = label, {}
        self._lines.append(f"{label}:")

    def _bits(self, mask: str) -> str:
        return self._value(f"icmp slt {self._mask} {mask}, zeroinitializer")

    def _flag(self, node: Node) -> str:
        if node not in self._compared:
            self._compared[node] = self._bits(self._name(node))
        return self._compared[node]

    def _block(self, block: Block, active: str | None) -> None:
        """`active` marks the lanes whose results will be used; None stands for all."""
        for node in block.nodes:
            if node not in self._live:
                continue
            if node.op == "loop":
                self._loop(node, active)
            elif node.op == "branch":
                self._branch(node, active)
            else:
                self._lines.append(f"%n{node.number} = {self._instruction(node)}")

    def _jump(self, flag: Node, active: str | None, yes: str, no: str) -> str | None:
        """To `yes` if any active lane has the flag. Returns the lanes that are active there."""
        mask = self._name(flag)
        if flag in self._varying:
            active = mask = self._value(f"and {self._mask} {mask}, {active}") if active else mask
        bits = self._value(f"bitcast {self._flags} {self._bits(mask)} to i{self._lanes}")
        some = self._value(f"icmp ne i{self._lanes} {bits}, 0")
        self._lines.append(f"br i1 {some}, label %{yes}, label %{no}")
        self._begin(yes)
        return active

    def _loop(self, loop: Node, active: str | None) -> None:
        (header, body, carried), name, before = loop.detail, f"loop{loop.number}", self._label
        self._lines.append(f"br label %{name}")
        self._begin(name)
        place = len(self._lines)
        self._block(header, active)
        self._block(body, self._jump(loop.args[0], active, f"{name}.body", f"{name}.exit"))
        phis = []
        for node in filter(self._live.__contains__, carried):
            new = self._name(node.args[1])
            if loop in self._varying:
                flag = f"{self._flags} {self._flag(loop.args[0])}"
                new = self._value(
                    f"select {flag}, {self._typed(node.args[1])}, {self._typed(node)}"
                )
            phis.append(
                f"%n{node.number} = phi {self._type(node.dtype)} "
                f"[{self._name(node.args[0])}, %{before}], [{new}, %{self._label}]"
            )
        self._lines[place:place] = phis
        self._lines.append(f"br label %{name}")
        self._begin(f"{name}.exit")

    def _branch(self, branch: Node, active: str | None) -> None:
        (block, results), name, before = branch.detail, f"branch{branch.number}", self._label
        self._block(block, self._jump(branch.args[0], active, name, f"{name}.exit"))
        taken = self._label
        self._lines.append(f"br label %{name}.exit")
        self._begin(f"{name}.exit")
        self._lines += [
            f"%n{node.number} = phi {self._type(node.dtype)} "
            f"[zeroinitializer, %{before}], [{self._name(node.args[0])}, %{taken}]"
            for node in results
            if node in self._live
        ]

    def _instruction(self, node: Node) -> str:
        op, kind = node.op, self._type(node.dtype)
        if op in ("input", "load"):
            return self._load(node)
        a, b = node.args[0], node.args[-1]
        if op == "select":
            cases = ", ".join(map(self._typed, node.args[1:]))
            return f"select {self._flags} {self._flag(a)}, {cases}"
        if instruction := _INSTRUCTIONS[a.dtype.kind].get(op):
            return f"{instruction} {self._typed(a)}, {self._name(b)}"
        if instruction := _COMPARISONS[a.dtype.kind].get(op):
            self._compared[node] = self._value(f"{instruction} {self._typed(a)}, {self._name(b)}")
            return f"sext {self._flags} {self._compared[node]} to {kind}"
        is_real = a.dtype.kind == "f"
        if op == "neg":
            return (
                f"fneg {self._typed(a)}"
                if is_real
                else f"sub {kind} zeroinitializer, {self._name(a)}"
            )
        if op == "bitcast":
            return f"bitcast {self._typed(a)} to {kind}"
        if op == "convert":
            return self._convert(a, node.dtype)
        if op == "call":
            return self._library_call(node)
        if is_real:
            return self._intrinsic(_INTRINSICS[op], [a.dtype], self._typed(a))
        name = {"abs": "abs", "clz": "ctlz"}[op]
        return self._intrinsic(name, [a.dtype], self._typed(a), "i1 false")

    def _intrinsic(self, name: str, dtypes: list[np.dtype], *arguments: str) -> str:
        suffix = "".join(f".v{self._lanes}{'if'[d.kind == 'f']}{8 * d.itemsize}" for d in dtypes)
        function = f"{self._type(dtypes[0])} @llvm.{name}{suffix}"
        types = [self._type(dtypes[-1]), "i1"][: len(arguments)]
        self._declared.add(f"declare {function}({', '.join(types)})")
        return f"call {function}({', '.join(arguments)})"

    def _convert(self, a: Node, dtype: np.dtype) -> str:
        sign, growth = "u" if a.dtype.kind == "u" else "s", dtype.itemsize - a.dtype.itemsize
        if a.dtype.kind == "f" and dtype.kind != "f":
            name = f"fpto{'u' if dtype.kind == 'u' else 's'}i.sat"
            return self._intrinsic(name, [dtype, a.dtype], self._typed(a))
        if dtype.kind == "f":
            op = f"{sign}itofp" if a.dtype.kind != "f" else "fpext" if growth > 0 else "fptrunc"
        else:
            op = (
                "trunc" if growth < 0 else {"s": "sext", "u": "zext"}[sign] if growth else "bitcast"
            )
        return f"{op} {self._typed(a)} to {self._type(dtype)}"

    def _lane(self, node: Node, lane: int) -> str:
        return self._value(f"extractelement {self._typed(node)}, i32 {lane}")

    def _assembled(self, kind: str, values: list[str]) -> str:
        """The instruction that completes a vector of these values, or of this one in every lane."""
        vector, result = f"<{self._lanes} x {kind}>", "poison"
        for lane, value in enumerate(values):
            result = self._value(f"insertelement {vector} {result}, {kind} {value}, i32 {lane}")
        if len(values) == self._lanes:
            return f"bitcast {vector} {result} to {vector}"
        order = f"{self._type(INDEX)} zeroinitializer"
        return f"shufflevector {vector} {result}, {vector} poison, {order}"

    def _library_call(self, node: Node) -> str:
        function = f"double @{node.detail}"
        self._declared.add(f"declare {function}({', '.join(['double'] * len(node.args))})")
        values = []
        for lane in range(self._lanes):
            arguments = ", ".join(f"double {self._lane(arg, lane)}" for arg in node.args)
            values.append(self._value(f"call {function}({arguments})"))
        return self._assembled("double", values)

    def _field(self, array: int, field: int) -> str:
        place = self._value(f"getelementptr [2 x i64], ptr %arrays, i64 {array}, i64 {field}")
        return self._value(f"load {'i64' if field else 'ptr'}, ptr {place}")

    def _addresses(self, place: Place, kind: str) -> list[str]:
        array, step = (self._field(place.array, field) for field in range(2))
        rows = (self._value(f"mul i64 %point{lane}, {step}") for lane in range(self._lanes))
        entry = f"getelementptr [{place.row} x {kind}], ptr {array}"
        return [self._value(f"{entry}, i64 {row}, i64 {place.offset}") for row in rows]

    def _load(self, node: Node) -> str:
        kind = _scalar_type(node.dtype)
        if node.op == "input":
            addresses = self._addresses(node.detail, kind)
        else:
            (source, which), index = node.detail, node.args[0]
            array = f"@table{which}" if source == "table" else self._field(which, 0)
            addresses = [
                self._value(f"getelementptr {kind}, ptr {array}, i32 {self._lane(index, lane)}")
                for lane in range(self._lanes if index in self._varying else 1)
            ]
        result = self._assembled(kind, [self._value(f"load {kind}, ptr {a}") for a in addresses])
        if node.dtype != BOOL:
            return result
        bits = self._value(f"icmp ne <{self._lanes} x i8> {self._value(result)}, zeroinitializer")
        return f"sext {self._flags} {bits} to {self._mask}"

    def _store(self, place: Place, node: Node) -> None:
        kind, vector = _scalar_type(node.dtype), self._typed(node)
        if node.dtype == BOOL:
            wide = f"<{self._lanes} x i8>"
            vector = f"{wide} {self._value(f'zext {self._flags} {self._flag(node)} to {wide}')}"
        for lane, address in enumerate(self._addresses(place, kind)):
            value = self._value(f"extractelement {vector}, i32 {lane}")
            self._lines.append(f"store {kind} {value}, ptr {address}")
