"""SIMD kernels against NumPy, and against the same function in XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.cell.parser import UNARY
from jaxfilter.runtime.tracing import real_dtype, with_standard_numerics
from jaxfilter.simd.kernel import kernel_for

SPECIAL = [
    0,
    1,
    -1,
    2,
    -3,
    0.5,
    1e-30,
    1e30,
    88,
    -80,
    700,
    -700,
    800,
    -800,
    np.inf,
    -np.inf,
    np.nan,
]


def call(function, shared, point):
    return function(shared, *point)


def in_lanes(function, *columns, shared=()):
    kernel = kernel_for(call, (function,), shared, tuple(column[0] for column in columns))
    return kernel(shared, columns, len(columns[0]))


def in_xla(function, *columns, shared=()):
    return jax.jit(with_standard_numerics(jax.vmap(lambda *point: function(shared, *point))))(
        *columns
    )


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def eps(request):
    with jax.enable_x64(request.param):
        yield np.finfo(real_dtype()).eps


def numbers(count, decades):
    rng = np.random.default_rng(decades)
    drawn = rng.normal(size=count) * 10 ** rng.uniform(-decades, decades, count)
    return np.r_[SPECIAL, drawn].astype(real_dtype())


def test_every_function_of_the_equations(eps):
    names, x = [name for name in UNARY if name != "ln"], numbers(2000, 3)
    found = in_lanes(lambda _, x: [getattr(jnp, name)(x) for name in names], x)
    tiny = np.finfo(x.dtype).tiny
    for name, values in zip(names, found, strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x.astype(float)).astype(x.dtype)
        np.testing.assert_allclose(values, expected, 4 * eps, tiny, err_msg=name)


def test_powers(eps):
    x, y = (grid.ravel() for grid in np.meshgrid(numbers(100, 2), numbers(30, 1)))
    with np.errstate(all="ignore"):
        expected = np.power(x.astype(float), y).astype(x.dtype)
        condition = 4 + 2 * np.nan_to_num(np.abs(np.log(np.abs(expected))), posinf=0)
        found = in_lanes(lambda _, x, y: x**y, x, y)
        close = np.isclose(found, expected, condition * eps, np.finfo(x.dtype).tiny, equal_nan=True)
    assert close.all(), (x[~close], y[~close])


def collatz(_, n):
    def step(loop):
        return jnp.where(loop[0] % 2 == 0, loop[0] // 2, 3 * loop[0] + 1), loop[1] + 1

    return jax.lax.while_loop(lambda loop: loop[0] > 1, step, (n, 0))[1]


def test_a_loop_ends_for_each_point_by_itself():
    n = np.arange(1, 1004, dtype=np.int32)
    steps = in_lanes(collatz, n)
    assert (steps[0], steps[26], steps[870]) == (0, 111, 178)
    np.testing.assert_array_equal(in_lanes(collatz, n[::-1].copy()), steps[::-1])


def arrays_and_branches(table, x, i):
    table, z = jnp.asarray(table), jax.lax.complex(x[0], x[1])
    totals = jax.lax.scan(lambda total, row: (total + row @ x,) * 2, 0.0, table, reverse=True)[1]
    long = jax.lax.fori_loop(0, 40, lambda k, y: y / 2 + table[k % 5, 0], x[0])
    branch = jax.lax.switch(i % 3, [jnp.sum, jnp.max, lambda x: jnp.prod(x[::-1][1:])], x)
    scattered = x.at[i % 3].set(7).at[jnp.stack([i, 0 * i])].add(1, mode="drop")
    window = jax.lax.dynamic_slice(table, (i, i - 2), (2, 2))
    filled = table.at[i, 1].get(mode="fill", fill_value=-1)
    root = jnp.sqrt(z / (z + 2j))
    padded = jnp.pad(x, (1, 2), constant_values=3)
    return totals, long, branch, scattered, window, filled, x.argmin(), root.imag, abs(root), padded


def test_indices_scans_and_branches(eps):
    rng, dtype = np.random.default_rng(0), real_dtype()
    columns = rng.normal(size=(67, 3)).astype(dtype), rng.integers(0, 8, 67, np.int32)
    table = rng.normal(size=(5, 3)).astype(dtype)
    pairs = (run(arrays_and_branches, *columns, shared=table) for run in (in_lanes, in_xla))
    for found, expected in zip(*pairs, strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, 100 * eps, 100 * eps)


@pytest.mark.parametrize(
    "function",
    [
        lambda _, x: jnp.linalg.eigvalsh(jnp.outer(x, x)),
        lambda _, x: jnp.fft.fft(x).real,
        lambda _, x: jnp.outer(jnp.tile(x, 999), jnp.tile(x, 999)).sum(),
    ],
)
def test_what_is_not_handled_is_left_to_xla(function):
    assert kernel_for(call, (function,), (), (np.zeros(3),)) is None


def test_a_wrong_shape_is_refused_before_any_memory_is_read():
    kernel = kernel_for(call, (collatz,), (), (np.int32(1),))
    with pytest.raises(ValueError, match="shape"):
        kernel((), (np.ones(3, np.int32),), 4)
