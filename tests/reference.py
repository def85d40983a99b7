"""The whole tissue as one dense system, in NumPy and SciPy. It shares no numerics with ours."""

import itertools
import re

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxfilter.cell.model import definition_of
from jaxfilter.io.models import parse_model


def model(equations, parameters=None, readouts=None, start=None):
    """A model from dicts, by way of the file format."""
    tables = {
        "parameters": parameters,
        "equations": equations,
        "readouts": readouts,
        "start": start,
    }
    lines = []
    for heading, table in tables.items():
        lines.append(f"[{heading}]")
        for name, value in (table or {}).items():
            lines.append(
                f'{name} = "{value}"' if isinstance(value, str) else f"{name} = {float(value)!r}"
            )
    return parse_model("\n".join(lines), "test")


def lattice_matrices(shape, boundary="periodic", stencil=None):
    """The Laplacian and the neighbours' mean, built cell by cell."""
    boundaries = [boundary] * len(shape) if isinstance(boundary, str) else boundary
    if stencil is None:
        stencil = {tuple(s * e): 1.0 for e in np.eye(len(shape), dtype=int) for s in (1, -1)}
    cells = list(itertools.product(*map(range, shape)))
    laplacian = np.zeros((len(cells),) * 2)
    for i, cell in enumerate(cells):
        for offset, weight in stencil.items():
            other = []
            for place, step, size, kind in zip(cell, offset, shape, boundaries, strict=True):
                moved = place + step
                if kind == "periodic":
                    moved %= size
                elif kind == "no-flux":
                    moved = min(max(moved, 0), size - 1)
                other.append(moved)
            laplacian[i, i] -= weight
            if tuple(other) in cells:
                laplacian[i, cells.index(tuple(other))] += weight
    return laplacian, np.eye(len(cells)) + laplacian / sum(stencil.values())


def graph_matrices(adjacency):
    degrees = adjacency.sum(axis=1)
    mean = np.array(
        [
            row / d if d else own
            for row, d, own in zip(adjacency, degrees, np.eye(len(degrees)), strict=True)
        ]
    )
    return adjacency - np.diag(degrees), mean


class Dense:
    """A text model on explicit matrices, run by Python and differentiated by complex steps."""

    def __init__(self, model, laplacian, mean, row_sums=(0.0, 1.0)):
        self.model, self.matrices, self.row_sums = model, (laplacian, mean), row_sums
        self.cells, self.names = len(laplacian), model.states
        start = np.array(list(model.start.values()))
        uniform = scipy.optimize.root(
            lambda x: self._evaluate(x, {}, None)[0], start, tol=1e-14, method="lm"
        )
        assert np.abs(uniform.fun).max() < 1e-9
        self.uniform = uniform.x
        self.held = []
        self._evaluate(self.uniform, {}, None, self.held)
        self.state = np.repeat(self.uniform, self.cells)
        self.a = self._jacobian(lambda d: self.rates(self.state + d), self.state.size)

    def _evaluate(self, states, inputs, held, record=None):
        """Fixed edges hold each signal at its uniform value, so matrices act on the deviation."""
        held = iter(held or ())

        def coupling(kind):
            def arrive(w):
                if self.matrices and np.ndim(states) == 2:
                    base = next(held)
                    return self.row_sums[kind] * base + self.matrices[kind] @ (
                        w - base + np.zeros(self.cells)
                    )
                if record is not None:
                    record.append(w)
                return self.row_sums[kind] * w

            return arrive

        values = {**self.model.params, **dict(zip(self.names, states, strict=True))}
        values |= {k: v for k, v in inputs.items() if k not in self.names}
        values |= {"laplacian": coupling(0), "neighbor_mean": coupling(1)}
        values |= {name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh")}

        def run(text):
            return eval(re.sub(r"\s+", " ", text).replace("^", "**"), {}, values) + 0 * states[0]

        for name, text in definition_of(self.model).cell.formulas.items():
            values[name] = run(text)
        rates = [
            run(text) + inputs.get(k, 0)
            for k, text in definition_of(self.model).cell.equations.items()
        ]
        return np.array(rates), values

    def rates(self, state, inputs=None):
        return self._evaluate(state.reshape(-1, self.cells), inputs or {}, self.held)[0].ravel()

    def read(self, readout, state, inputs=None):
        return self._evaluate(state.reshape(-1, self.cells), inputs or {}, self.held)[1][readout]

    @staticmethod
    def _jacobian(function, size):
        return np.array([function(1e-30j * unit).imag * 1e30 for unit in np.eye(size)]).T

    def system(self, readout, input):
        shares = input if isinstance(input, dict) else {input: 1.0}

        def moved(d):
            return {k: self.model.params.get(k, 0) + w * d for k, w in shares.items()}

        b = self._jacobian(lambda d: self.rates(self.state + 0j, moved(d)), self.cells)
        c = self._jacobian(lambda d: self.read(readout, self.state + d), self.state.size)
        d = self._jacobian(lambda d: self.read(readout, self.state + 0j, moved(d)), self.cells)
        return b, c, d

    def response(self, readout, input, frequency=0.0):
        b, c, d = self.system(readout, input)
        shift = 1j * frequency * np.eye(len(self.a)) if frequency else 0
        return d - c @ np.linalg.solve(self.a - shift, b)

    def pattern(self, readout, fields):
        total = self.read(readout, self.state)
        for name, field in fields.items():
            total = total + self.response(readout, name) @ (
                field.ravel() - self.model.params.get(name, 0)
            )
        return total.reshape(field.shape)

    def covariance(self, readout, inputs):
        systems = [self.system(readout, input) for input in inputs]
        q = scipy.linalg.solve_continuous_lyapunov(self.a, -sum(b @ b.T for b, _, _ in systems))
        return systems[0][1] @ q @ systems[0][1].T

    def growth_rate(self, mode):
        """Of the subspace in which every state has the shape `mode`, which must be invariant."""
        basis = np.kron(np.eye(len(self.names)), mode.reshape(-1, 1) / np.linalg.norm(mode))
        block = basis.conj().T @ self.a @ basis
        assert np.abs(self.a @ basis - basis @ block).max() < 1e-9 * np.abs(self.a).max()
        return np.linalg.eigvals(block).real.max()

    def nonlinear(self, fields):
        inputs = {name: field.ravel() for name, field in fields.items()}
        found = scipy.optimize.root(lambda x: self.rates(x, inputs), self.state, tol=1e-13)
        assert np.abs(found.fun).max() < 1e-10
        return found.x.reshape(len(self.names), *next(iter(fields.values())).shape)


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()
