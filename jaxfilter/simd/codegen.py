"""Generation of LLVM IR from an `SsaGraph`. Each node becomes a vector with one lane per point.

Control flow is masked: a loop runs while any lane is active, and a finished lane keeps its values.
The result at one point therefore never depends on the other points.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.simd.ssa import BOOL, INDEX, Block, SsaGraph, SsaNode

SYMBOL = "kernel"
CHUNK_POINTS = 64  # points that a thread takes at a time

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


class ArraySlot(NamedTuple):
    """The location of one scalar input or output, in an array that has a row for each point."""

    array: int
    offset: int
    row: int  # the number of entries in a row


def llvm_source(
    g: SsaGraph, outputs: Sequence[tuple[ArraySlot, SsaNode]], lanes: int, bits: int
) -> str:
    """Return the LLVM IR of `void kernel(int64 (*arrays)[2], int64 points, int64 *claimed)`.

    Each entry of `arrays` is an address and a stride in rows: 1, or 0 if all points share one row.
    Several threads may call the kernel at once; each claims chunks of points from the atomic
    counter `claimed`. A boolean is a mask `bits` wide, like the numbers that it selects between.
    """
    return _LlvmWriter(_reachable([node for _, node in outputs]), lanes, bits).module(g, outputs)


def _reachable(nodes: Iterable[SsaNode], edges: dict | None = None) -> set[SsaNode]:
    """Return the nodes reachable from `nodes`, through their arguments or else through `edges`."""
    waiting = list(nodes)
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        for other in node.args if edges is None else edges[node]:
            if other not in seen:
                seen.add(other)
                waiting.append(other)
    return seen


def _varying(live: set[SsaNode]) -> set[SsaNode]:
    """Return the nodes whose values may differ between lanes."""
    users = collections.defaultdict(list)
    for node in live:
        for arg in node.args:
            users[arg].append(node)
    return _reachable((node for node in live if node.op == "input"), users)


def _scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return f"i{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        number = np.nan if np.isnan(value) else value
        return f"0x{int(np.float64(number).view(np.uint64)):016X}"
    return str(int(value))


class _LlvmWriter:
    """A writer of LLVM IR for the `live` nodes of a graph."""

    def __init__(self, live: set[SsaNode], lanes: int, bits: int) -> None:
        self._live, self._varying = live, _varying(live)
        self._lanes, self._mask = lanes, f"<{lanes} x i{bits}>"
        self._flags = f"<{lanes} x i1>"
        self._lines: list[str] = []
        self._declared: set[str] = set()
        self._count, self._label = 0, "group"
        self._compared: dict[SsaNode, str] = {}  # flags that this basic block has as single bits

    def module(self, g: SsaGraph, outputs: Sequence[tuple[ArraySlot, SsaNode]]) -> str:
        """Return the whole module: constant tables, declarations, and the loop over points."""
        self._block(g.entry, None)
        for slot, node in outputs:
            self._store(slot, node)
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
                f"define void @{SYMBOL}(ptr %arrays, i64 %points, ptr %claimed) nounwind {{",
                "entry:\n%last = sub i64 %points, 1\nbr label %claim",
                f"claim:\n%begin = atomicrmw add ptr %claimed, i64 {CHUNK_POINTS} monotonic",
                f"%bound = add i64 %begin, {CHUNK_POINTS}",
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

    def _name(self, node: SsaNode) -> str:
        if node.op == "last":
            return self._name(node.args[0])
        if not node.is_constant:
            return f"%n{node.number}"
        kind = self._type(node.dtype)[:-1].split()[-1]
        value = -int(node.detail) if node.dtype == BOOL else _literal(node.detail)
        return f"<{', '.join([f'{kind} {value}'] * self._lanes)}>"

    def _typed(self, node: SsaNode) -> str:
        return f"{self._type(node.dtype)} {self._name(node)}"

    def _emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self._count += 1
        self._lines.append(f"%t{self._count} = {instruction}")
        return f"%t{self._count}"

    def _begin(self, label: str) -> None:
        """Start a new basic block."""
        self._label, self._compared = label, {}
        self._lines.append(f"{label}:")

    def _bits(self, mask: str) -> str:
        return self._emit(f"icmp slt {self._mask} {mask}, zeroinitializer")

    def _flag(self, node: SsaNode) -> str:
        """Return a boolean node as a vector of single bits."""
        if node not in self._compared:
            self._compared[node] = self._bits(self._name(node))
        return self._compared[node]

    def _block(self, block: Block, active: str | None) -> None:
        """Emit a block. `active` masks the lanes whose results are used; None means all lanes."""
        for node in block.nodes:
            if node not in self._live:
                continue
            if node.op == "loop":
                self._loop(node, active)
            elif node.op == "branch":
                self._branch(node, active)
            else:
                self._lines.append(f"%n{node.number} = {self._instruction(node)}")

    def _jump(self, flag: SsaNode, active: str | None, yes: str, no: str) -> str | None:
        """Branch to `yes` if any active lane has `flag`, else to `no`. Return the mask in `yes`."""
        mask = self._name(flag)
        if flag in self._varying:
            active = mask = self._emit(f"and {self._mask} {mask}, {active}") if active else mask
        bits = self._emit(f"bitcast {self._flags} {self._bits(mask)} to i{self._lanes}")
        some = self._emit(f"icmp ne i{self._lanes} {bits}, 0")
        self._lines.append(f"br i1 {some}, label %{yes}, label %{no}")
        self._begin(yes)
        return active

    def _loop(self, loop: SsaNode, active: str | None) -> None:
        (header, body, carried), name, before = loop.detail, f"loop{loop.number}", self._label
        self._lines.append(f"br label %{name}")
        self._begin(name)
        phi_line = len(self._lines)
        self._block(header, active)
        self._block(body, self._jump(loop.args[0], active, f"{name}.body", f"{name}.exit"))
        phis = []
        for node in filter(self._live.__contains__, carried):
            new = self._name(node.args[1])
            if loop in self._varying:
                flag = f"{self._flags} {self._flag(loop.args[0])}"
                new = self._emit(f"select {flag}, {self._typed(node.args[1])}, {self._typed(node)}")
            phis.append(
                f"%n{node.number} = phi {self._type(node.dtype)} "
                f"[{self._name(node.args[0])}, %{before}], [{new}, %{self._label}]"
            )
        self._lines[phi_line:phi_line] = phis
        self._lines.append(f"br label %{name}")
        self._begin(f"{name}.exit")

    def _branch(self, branch: SsaNode, active: str | None) -> None:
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

    def _instruction(self, node: SsaNode) -> str:
        """Return the instruction that computes `node`, after emitting any that it needs."""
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
            self._compared[node] = self._emit(f"{instruction} {self._typed(a)}, {self._name(b)}")
            return f"sext {self._flags} {self._compared[node]} to {kind}"
        is_real = a.dtype.kind == "f"
        if op == "neg" and is_real:
            return f"fneg {self._typed(a)}"
        if op == "neg":
            return f"sub {kind} zeroinitializer, {self._name(a)}"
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

    def _convert(self, a: SsaNode, dtype: np.dtype) -> str:
        sign, growth = "u" if a.dtype.kind == "u" else "s", dtype.itemsize - a.dtype.itemsize
        if a.dtype.kind == "f" and dtype.kind != "f":
            name = f"fpto{'u' if dtype.kind == 'u' else 's'}i.sat"
            return self._intrinsic(name, [dtype, a.dtype], self._typed(a))
        if dtype.kind == "f":
            op = f"{sign}itofp" if a.dtype.kind != "f" else "fpext" if growth > 0 else "fptrunc"
        elif growth > 0:
            op = "zext" if sign == "u" else "sext"
        else:
            op = "trunc" if growth else "bitcast"
        return f"{op} {self._typed(a)} to {self._type(dtype)}"

    def _lane(self, node: SsaNode, lane: int) -> str:
        return self._emit(f"extractelement {self._typed(node)}, i32 {lane}")

    def _build_vector(self, kind: str, values: list[str]) -> str:
        """Return the last instruction that builds a vector of `values`, or broadcasts just one."""
        vector, result = f"<{self._lanes} x {kind}>", "poison"
        for lane, value in enumerate(values):
            result = self._emit(f"insertelement {vector} {result}, {kind} {value}, i32 {lane}")
        if len(values) == self._lanes:
            return f"bitcast {vector} {result} to {vector}"
        order = f"{self._type(INDEX)} zeroinitializer"
        return f"shufflevector {vector} {result}, {vector} poison, {order}"

    def _library_call(self, node: SsaNode) -> str:
        function = f"double @{node.detail}"
        self._declared.add(f"declare {function}({', '.join(['double'] * len(node.args))})")
        values = []
        for lane in range(self._lanes):
            arguments = ", ".join(f"double {self._lane(arg, lane)}" for arg in node.args)
            values.append(self._emit(f"call {function}({arguments})"))
        return self._build_vector("double", values)

    def _array_field(self, array: int, field: int) -> str:
        """Load the address (field 0) or the stride (field 1) of one of the kernel's arrays."""
        slot = self._emit(f"getelementptr [2 x i64], ptr %arrays, i64 {array}, i64 {field}")
        return self._emit(f"load {'i64' if field else 'ptr'}, ptr {slot}")

    def _addresses(self, slot: ArraySlot, kind: str) -> list[str]:
        """Return the address of `slot` for the point in each lane."""
        array, step = (self._array_field(slot.array, field) for field in range(2))
        rows = (self._emit(f"mul i64 %point{lane}, {step}") for lane in range(self._lanes))
        entry = f"getelementptr [{slot.row} x {kind}], ptr {array}"
        return [self._emit(f"{entry}, i64 {row}, i64 {slot.offset}") for row in rows]

    def _load(self, node: SsaNode) -> str:
        kind = _scalar_type(node.dtype)
        if node.op == "input":
            addresses = self._addresses(node.detail, kind)
        else:
            (source, which), index = node.detail, node.args[0]
            array = f"@table{which}" if source == "table" else self._array_field(which, 0)
            addresses = [
                self._emit(f"getelementptr {kind}, ptr {array}, i32 {self._lane(index, lane)}")
                for lane in range(self._lanes if index in self._varying else 1)
            ]
        result = self._build_vector(kind, [self._emit(f"load {kind}, ptr {a}") for a in addresses])
        if node.dtype != BOOL:
            return result
        bits = self._emit(f"icmp ne <{self._lanes} x i8> {self._emit(result)}, zeroinitializer")
        return f"sext {self._flags} {bits} to {self._mask}"

    def _store(self, slot: ArraySlot, node: SsaNode) -> None:
        kind, vector = _scalar_type(node.dtype), self._typed(node)
        if node.dtype == BOOL:
            wide = f"<{self._lanes} x i8>"
            vector = f"{wide} {self._emit(f'zext {self._flags} {self._flag(node)} to {wide}')}"
        for lane, address in enumerate(self._addresses(slot, kind)):
            value = self._emit(f"extractelement {vector}, i32 {lane}")
            self._lines.append(f"store {kind} {value}, ptr {address}")
