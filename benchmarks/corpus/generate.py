"""One model's straight-line code for the Numba baseline. Vectors are tuples, kept in registers."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy.printing.pycode import PythonCodePrinter

from benchmarks.corpus.cases import Case

Polynomial = dict[tuple[int, int], Any]  # by the powers of s and of the Laplacian's eigenvalue


class _Printer(PythonCodePrinter):
    def _print_Pow(self, power: Any) -> str:
        """Products, which are quicker than calls to pow."""
        if not power.exp.is_Integer:
            return super()._print_Pow(power)
        product = "*".join([f"({self._print(power.base)})"] * abs(int(power.exp)))
        return f"({product})" if power.exp > 0 else f"(1/({product}))"

    def _print_Integer(self, number: Any) -> str:
        return repr(float(number))

    _print_Zero = _print_Rational = _print_Half = _print_Integer


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({''.join(f'{_text(each)}, ' for each in value)})"
    return value if isinstance(value, str) else _Printer().doprint(sympy.S(value))


class _Function:
    """A function's source, built one assignment at a time."""

    def __init__(self, signature: str, **unpacked: Sequence) -> None:
        self.signature = signature
        self.lines = [f"{_text(list(names))} = {name}" for name, names in unpacked.items()]

    def let(self, value: Any) -> Any:
        if sympy.S(value).is_Atom:
            return sympy.S(value)
        self.lines.append(f"t{len(self.lines)} = {_text(value)}")
        return sympy.Symbol(f"t{len(self.lines) - 1}")

    def shared(self, values: Iterable) -> list:
        """With each common subexpression computed once."""
        steps, results = sympy.cse(list(values), sympy.numbered_symbols(f"u{len(self.lines)}_"))
        self.lines += [f"{name} = {_text(value)}" for name, value in steps]
        return [self.let(result) for result in results]

    def returning(self, value: Any) -> str:
        body = "".join(f"    {line}\n" for line in [*self.lines, f"return {_text(value)}"])
        return f"@inlined\ndef {self.signature}:\n{body}"


def _symbols(prefix: str, count: int) -> tuple:
    return sympy.symbols(f"{prefix}:{count}")


def _totals(rates: Iterable) -> sympy.Matrix:
    """The weights of the sums of states that never change, as rows in echelon form."""
    terms = [sympy.expand_mul(rate, deep=False).as_coefficients_dict() for rate in rates]
    kinds = sorted({kind for each in terms for kind in each}, key=str)
    rows = sympy.Matrix([[each.get(kind, 0) for each in terms] for kind in kinds]).nullspace()
    return sympy.Matrix(len(rows), len(terms), [w for row in rows for w in row]).rref()[0]


class _Cell:
    """The equations in symbols. Each conserved total eliminates one state."""

    def __init__(self, case: Case) -> None:
        equations = case.equations()
        names, count = list(equations.texts), len(equations.texts)
        states, laplacians = _symbols("x", count), _symbols("l", count)
        self.swept, source = _symbols("p", len(case.ranges)), sympy.Symbol("source")
        values = {name: sympy.Rational(str(value)) for name, value in equations.params.items()}
        values |= dict(zip([*names, *case.ranges], states + self.swept, strict=True))
        values[case.input] += source
        evaluate = equations.evaluator(dict(zip(states, laplacians, strict=True)).get)
        coupled = sympy.Matrix(evaluate(values)).applyfunc(
            lambda rate: sympy.nsimplify(rate, rational=True)
        )
        uniform = dict.fromkeys([*laplacians, source], 0)
        totals, start = _totals(coupled.subs(uniform)), list(equations.start.values())
        self.totals, self.cell_totals = totals.rows, _totals(coupled).rows
        excess = totals * (sympy.Matrix(states) - sympy.Matrix(start))
        eliminated = {states[i]: states[i] - excess[row] for row, i in enumerate(totals.rref()[1])}
        free = [i for i in range(count) if states[i] not in eliminated]
        self.free, self.start = [states[i] for i in free], [start[i] for i in free]
        self.rates = coupled.subs(uniform).subs(eliminated)[free, :]
        self.a, self.k, self.b = (
            coupled.jacobian(by).subs(uniform).subs(eliminated)
            for by in (states, laplacians, [source])
        )
        self.readout = names.index(case.readout)

    def function(self, signature: str) -> _Function:
        return _Function(signature, x=self.free, p=self.swept)


def _linear_solver(cell: _Cell) -> list[str]:
    """Sparse LU of shift I - J, with diagonal pivots in Markowitz's order."""
    size, factor = len(cell.free), cell.function("factor(x, p, shift)")
    matrix = sympy.Symbol("shift") * sympy.eye(size) - cell.rates.jacobian(cell.free)
    m = sympy.Matrix(size, size, factor.shared(matrix))
    left, order = list(range(size)), []

    def fill(k: int) -> int:
        return sum(m[i, k] != 0 for i in left) * sum(m[k, j] != 0 for j in left)

    while left:
        order.append(k := min(left, key=fill))
        left.remove(k)
        m[k, k] = factor.let(1 / m[k, k])
        for i in left:
            m[i, k] = factor.let(m[i, k] * m[k, k])
            for j in left:
                m[i, j] = factor.let(m[i, j] - m[i, k] * m[k, j])
    entries, y = sorted(m.free_symbols, key=str), list(_symbols("y", size))
    solve = _Function("solve(lu, y)", lu=[f"m{entry}" for entry in entries], y=y)
    m = m.subs({entry: sympy.Symbol(f"m{entry}") for entry in entries})
    for place, i in enumerate(order):
        y[i] = solve.let(y[i] - sum(m[i, j] * y[j] for j in order[:place]))
    for place, i in reversed(list(enumerate(order))):
        y[i] = solve.let((y[i] - sum(m[i, j] * y[j] for j in order[place + 1 :])) * m[i, i])
    return [factor.returning(entries), solve.returning(y)]


def _determinant(code: _Function, rows: list[list[Polynomial]]) -> Polynomial:
    """By expansion in minors, each computed once. The compiler drops those that are not used."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Polynomial:
        if not columns:
            return {(0, 0): 1}
        total: Polynomial = defaultdict(int)
        for place, column in enumerate(columns):
            for (i, j), entry in rows[-len(columns)][column].items():
                if entry != 0:
                    for (k, m), rest in minor(columns[:place] + columns[place + 1 :]).items():
                        total[i + k, j + m] += (-1) ** place * entry * rest
        return {powers: code.let(value) for powers, value in total.items() if value != 0}

    return minor(tuple(range(len(rows))))


def _polynomials(cell: _Cell) -> tuple[str, int]:
    """det(sI - A) and the gain's numerator, without the zero roots of conserved totals."""
    code, size = cell.function("polynomials(x, p)"), cell.a.rows
    slopes = sympy.Matrix.hstack(cell.a, cell.k, cell.b)
    m = sympy.Matrix(*slopes.shape, code.shared(-slopes))
    rows = [
        [{(0, 0): m[i, j], (0, 1): m[i, size + j], (1, 0): int(i == j)} for j in range(size)]
        for i in range(size)
    ]
    below = _determinant(code, rows)
    for i, row in enumerate(rows):  # Cramer's rule
        row[cell.readout] = {(0, 0): -m[i, -1]}
    above = _determinant(code, rows)
    powers = range(max(j for _, j in below) + 1)
    table = [[below.get((i, j), 0) for j in powers] for i in range(cell.cell_totals, size + 1)]
    numerator = [above.get((cell.cell_totals, j), 0) for j in powers]
    uniform = [below.get((i, 0), 0) for i in range(cell.totals, size + 1)]
    result = [table, numerator, uniform, above.get((cell.totals, 0), 0)]
    return code.returning(result), len(powers)


def _routh(name: str, degree: int) -> str:
    """Whether all roots of a monic polynomial lie left of the imaginary axis."""
    c = _symbols("c", degree + 1)
    code = _Function(f"{name}(c)", c=c)
    upper, lower = [1, *c[-3::-2]], list(c[-2::-2])
    column = [lower[0]]
    for row in range(degree - 1):
        rest = [*lower[1:], 0]
        # Rescaling now and then keeps the products within range.
        scale = code.let(1 / lower[0]) if row % 3 == 2 else 1
        following = [
            code.let((lower[0] * u - upper[0] * v) * scale)
            for u, v in zip(upper[1:], rest, strict=False)
        ]
        upper, lower = lower, following
        column.append(lower[0])
    return code.returning(" & ".join(f"({_text(entry)} > 0)" for entry in column))


def _shifted(code: _Function, coefficients: Sequence) -> list:
    """Those of q(s + shift)."""
    c = list(coefficients)
    for low in range(len(c) - 1):
        for i in reversed(range(low, len(c) - 1)):
            c[i] = code.let(c[i] + sympy.Symbol("shift") * c[i + 1])
    return c


def _on_polynomials(degree: int, uniform_degree: int, width: int) -> list[str]:
    table = [_symbols(f"c{i}_", width) for i in range(degree + 1)]
    shift = _Function("shifted(table, shift)", table=table)
    columns = [_shifted(shift, column) for column in zip(*table, strict=True)]
    horner = functools.reduce(
        lambda inner, j: f"c[{j}] + v*({inner})", reversed(range(width - 1)), f"c[{width - 1}]"
    )
    at_mode = [*(f"horner(table[{i}], v)" for i in range(degree)), 1]
    sources = [
        shift.returning(list(zip(*columns, strict=True))),
        _Function("horner(c, v)").returning(horner),
        _Function("at_mode(table, v)").returning(at_mode),
    ]
    for name, size in (("mode", degree), ("cell", uniform_degree)):
        code = _Function(f"{name}_is_left_of(c, shift)", c=(c := _symbols("c", size + 1)))
        test = f"{name}_is_stable({_text(_shifted(code, c))})"
        sources += [_routh(f"{name}_is_stable", size), code.returning(test)]
    return sources


def _on_vectors(size: int) -> list[str]:
    def each(form: str) -> list[str]:
        return [form.format(i=i) for i in range(size)]

    ratios = each("(e[{i}]/(abs(x[{i}]) + FLOOR))**2")
    forms = {
        "plus(x, a, y)": each("x[{i}] + a*y[{i}]"),
        "times(a, x)": each("a*x[{i}]"),
        "lower(x, y)": each("min(x[{i}], y[{i}])"),
        "upper(x, y)": each("max(x[{i}], y[{i}])"),
        "squared_size(e, x)": " + ".join(ratios),
    }
    return [_Function(signature).returning(form) for signature, form in forms.items()]


def source(case: Case) -> str:
    """The definitions that template.py needs."""
    cell = _Cell(case)
    rates, (polynomials, width) = cell.function("rates(x, p)"), _polynomials(cell)
    degree = cell.a.rows - cell.cell_totals
    constants = {
        "START": tuple(cell.start),
        "DEGREE": degree,
        "UNIQUE": case.unique,
        "POSITIVE": not case.signed,
        "STIFF": case.stiff,
    }
    return "\n".join(
        [
            *(f"{name} = {value!r}" for name, value in constants.items()),
            rates.returning(rates.shared(cell.rates)),
            polynomials,
            *_linear_solver(cell),
            *_on_polynomials(degree, len(cell.free), width),
            *_on_vectors(len(cell.free)),
            *(f"rightmost_of_{of} = rightmost_by({of}_is_left_of)" for of in ("mode", "cell")),
        ]
    )
