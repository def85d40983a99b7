"""The three interfaces of docs/architecture.md, and the rule that one name means one thing."""

import ast
import collections
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf
from jaxfilter.cell.inputs import sources
from jaxfilter.cell.model import definition_of
from jaxfilter.filtering.filter import guard_of
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.nonlinear.residual import SteadyResidual
from jaxfilter.nonlinear.tissue_equations import TissueArrays
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.solvers.operators import uniform_operators
from jaxfilter.tissue.tissue import geometry_of
from tests import reference

PACKAGE = Path(jf.__file__).parent
CELL = reference.model(
    {"x": "s - x^2 - y + laplacian(x)", "y": "x - y + 2*laplacian(y)"},
    {"s": 2.0},
    {"out": "s*x"},
    {"x": 1, "y": 1},
)
RING = jf.ring(6)
LAPLACIAN, EYE = reference.lattice_matrices((6,))[0], np.eye(6)


def nodes(kind):
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(PACKAGE).as_posix(), node


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_modes_read_the_state_matrices():
    readers = {
        path
        for path, node in nodes(ast.Attribute)
        if node.attr in ("matrices", "at_modes")
        or (node.attr in ("a", "b", "c", "d") and ast.unparse(node.value).endswith("system"))
    }
    outside = {path for path in readers if not path.startswith("modes/")}
    assert outside == {"cell/linearize.py", "solvers/operators.py"}  # which build and lift them


def test_a_modes_dynamics_agree_with_their_closed_forms():
    linear = guard_of(jf.analyze(CELL, RING)).linear

    system = linear.channel(["x"], sources(linear.definition.cell, ["s"])).system
    values, radius, s = jnp.array([[-1.0]]), jnp.array(1.0), 0.5j

    @jax.jit
    @with_standard_numerics
    def answers(system):
        return (
            system.characteristic_matrix(values, s)[..., 0],
            system.transfer_function(values, radius, s.imag)[0, 0],
            system.rightmost_root(values)[0],
            system.variance(values, radius)[0],
        )

    matrix, gain, root, variance = answers(system)
    assert_allclose(matrix, [[s + 3, 1], [-1, s + 3]])
    assert_allclose(gain, (s + 3) / ((s + 3) ** 2 + 1))
    assert_allclose([root.real, abs(root.imag)], [-3, 1])
    assert_allclose(variance, (9 + 10) / (2 * 10 * 6))


def dense_operators(x, s):
    """A, B, C and D about the field x, under the field s."""
    a = np.block([[LAPLACIAN - np.diag(2 * x), -EYE], [EYE, 2 * LAPLACIAN - EYE]])
    return a, np.r_[EYE, 0 * EYE], np.c_[np.diag(s), 0 * EYE], np.diag(x)


def as_matrices(operators):
    def matrix(operator, rows):
        columns = jax.vmap(operator)(jnp.eye(6 * rows).reshape(-1, rows, 6))
        return columns.reshape(6 * rows, -1).T

    return [matrix(operator, rows) for operator, rows in zip(operators, (2, 1, 2, 1), strict=True)]


def test_the_four_operators_of_a_uniform_tissue():
    linear = guard_of(jf.analyze(CELL, RING)).linear
    system = linear.channel(["out"], sources(linear.definition.cell, ["s"])).system
    found = with_standard_numerics(as_matrices)(uniform_operators(system, linear.solver.operators))
    for ours, theirs in zip(found, dense_operators(np.ones(6), np.full(6, 2)), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_the_four_operators_of_a_patterned_tissue():
    s = np.random.default_rng(0).uniform(1, 4, 6)
    solution = jf.solve(CELL, RING, {"s": s})
    model, (problem, z) = solution._tissue_model, solution._point

    @jax.jit
    @with_standard_numerics
    def matrices(arrays, problem, z):
        return as_matrices(
            SteadyResidual(model.structure, arrays, problem).linearize(z, ["s"], ["out"])
        )

    # The states are scaled, so compare what no scaling changes: the poles and a frequency response.
    def invariants(a, b, c, d):
        response = d + c @ np.linalg.solve(0.3j * np.eye(12) - a, b)
        return np.sort(np.linalg.eigvals(a).real), response

    found = map(np.asarray, matrices(TissueArrays.of(model.solver), problem, z))
    expected = invariants(*dense_operators(np.asarray(solution.state["x"]), s))
    for ours, theirs in zip(invariants(*found), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def test_parameters_map_to_the_linearized_tissue_under_jit_vmap_and_grad():
    definition = definition_of(CELL)
    model = TissueModel.of(definition, geometry_of(RING))

    def level(s):
        linear = model.linearize(definition.with_params({"s": s}), model.root_search("nearest"))
        return linear.state.values[0]

    s = np.array([2.0, 6.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(s)
    assert values == pytest.approx([1, 2])  # x^2 + x = s
    assert slopes == pytest.approx([1 / 3, 1 / 5])


@pytest.mark.parametrize(
    ("term", "path"),
    [
        ("transfer function", "modes/dynamics.py"),
        ("state-space", "modes/state_space.py"),
        ("dispersion relation", "modes/dispersion.py"),
        ("limit cycle", "steady/limit_cycle.py"),
        ("conservation law", "cell/conservation.py"),
        ("schur complement", "modes/schur_complement.py"),
    ],
)
def test_a_search_for_a_textbook_term_finds_its_code(term, path):
    assert term in " ".join((PACKAGE / path).read_text("utf-8").lower().split())
