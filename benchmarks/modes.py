"""Per-mode results and patterns: a jitted `analyze` plus the call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg

import jaxfilter as jf
from benchmarks import by_hand
from benchmarks.cells import Linear, dense_cell, digit_system, in_pieces, no_flux_eigenvalues
from benchmarks.measure import Row, check, compiled_memory, timed

SAMPLE = 2**14  # modes that a baseline is timed on, at most; its time is scaled up to the lattice


def numpy_gain(system: Linear, values: np.ndarray) -> np.ndarray:
    return in_pieces(lambda v: -np.linalg.solve(system.modes(v), system.b)[:, 0], values)


def numpy_growth(system: Linear, values: np.ndarray) -> np.ndarray:
    return in_pieces(lambda v: np.linalg.eigvals(system.modes(v)).real.max(axis=1), values)


def _kronecker(xp: Any, a: Any, b: Any) -> Any:
    identity = xp.eye(a.shape[-1], dtype=a.dtype)
    operator = xp.einsum("...ij,kl->...ikjl", a, identity) + xp.einsum(
        "ij,...kl->...ikjl", identity, a
    )
    return -xp.linalg.solve(
        operator.reshape(*a.shape[:-2], len(b) ** 2, -1), xp.outer(b, b).ravel()
    )[..., 0]


def numpy_variance(system: Linear, values: np.ndarray) -> np.ndarray:
    return in_pieces(lambda v: _kronecker(np, system.modes(v), system.b), values, 256)


@jax.jit
def vmapped_variance(system: Linear, values: Any) -> Any:
    return jax.vmap(lambda v: _kronecker(jnp, system.a + v * system.k, system.b))(values)


def scipy_variance(system: Linear, values: np.ndarray) -> np.ndarray:
    noise = -np.outer(system.b, system.b)
    return np.array(
        [scipy.linalg.solve_continuous_lyapunov(a, noise)[0, 0] for a in system.modes(values)]
    )


CALLS = {
    "gain": lambda filt, readout: filt.gain(readout, "u"),
    "variance": lambda filt, readout: filt.variance(readout, ["u"]),
    "growth rate": lambda filt, readout: filt.growth_rate(),
}
# Each baseline, with the number of modes that it is timed on.
BASELINES: dict[str, dict[str, tuple[Callable, int]]] = {
    "gain": {
        "NumPy batched solve": (numpy_gain, SAMPLE),
    },
    "variance": {
        "NumPy Kronecker solve": (numpy_variance, 1024),
        "vmapped Kronecker solve": (vmapped_variance, SAMPLE),
        "SciPy Lyapunov loop": (scipy_variance, 256),
    },
    "growth rate": {"NumPy batched eigvals": (numpy_growth, 4096)},
}


def compare(label: str, model: jf.Model, system: Linear, size: int, call: str) -> Iterator[Row]:
    """Against the fastest baseline."""
    tissue, dtype = jf.grid((size, size)), jnp.zeros(0).dtype
    run = jax.jit(
        lambda model: CALLS[call](jf.analyze(model, tissue, throw=False), model.states[0])
    )
    model = jax.device_put(model)
    ours, memory = timed(lambda: run(model)), compiled_memory(run, model)
    eigenvalues, found, rows = no_flux_eigenvalues(size).ravel(), np.ravel(ours.result), []
    for name, (baseline, count) in BASELINES[call].items():
        count = min(count, 2**23 // len(system.b) ** 4) if "Kronecker" in name else count
        picked = np.linspace(0, size**2 - 1, min(count, size**2)).astype(int)
        arguments = jax.tree.map(lambda array: array.astype(dtype), (system, eigenvalues[picked]))
        theirs = timed(functools.partial(baseline, *arguments), 0.15, warm_up="vmapped" in name)
        check(found[picked], theirs.result, 1e-9 if dtype == np.float64 else 1e-3)
        case = f"{call}, {label}, {size}²" + ", float32" * (dtype == np.float32)
        rows.append(
            Row(
                case,
                ours.seconds,
                name,
                theirs.seconds * size**2 / len(picked),
                ours.first_seconds,
                memory,
            )
        )
    if label == "digits":
        theirs = timed(functools.partial(by_hand.PER_MODE[call], system, eigenvalues[:size]))
        check(ours.result, theirs.result, 1e-9)
        numpy = min(row.theirs for row in rows if "NumPy" in row.baseline) / ours.seconds
        note = f"{numpy:,.0f} times batched NumPy"
        rows.append(rows[0]._replace(baseline="Numba", theirs=theirs.seconds, note=note))
    yield min(rows, key=lambda row: row.theirs)


def patterns(model: jf.Model, system: Linear, size: int) -> Iterator[Row]:
    tissue, dtype = jf.grid((size, size)), jnp.zeros(0).dtype
    field = np.random.default_rng(0).standard_normal((size, size), dtype)
    run = jax.jit(lambda model, u: jf.analyze(model, tissue, throw=False).apply("sox9", {"u": u}))
    arguments = jax.device_put((model, field))
    ours, memory = timed(lambda: run(*arguments), 1), compiled_memory(run, *arguments)
    theirs = timed(
        lambda: scipy.fft.idctn(scipy.fft.dctn(field, workers=-1), workers=-1), 1, warm_up=False
    )
    picked = np.linspace(1, size**2 - 1, 1000).astype(int)
    expected = scipy.fft.dctn(field).ravel()[picked] * numpy_gain(
        system, no_flux_eigenvalues(size).ravel()[picked]
    )
    check(
        scipy.fft.dctn(np.asarray(ours.result)).ravel()[picked],
        expected,
        1e-9 if dtype == np.float64 else 1e-3,
    )
    baseline = "SciPy's transforms alone"
    case = f"apply, digits, {size}²"
    yield Row(case, ours.seconds, baseline, theirs.seconds, ours.first_seconds, memory)


def modes() -> Iterator[Row]:
    model = jf.load_model("sox9-bmp-wnt")
    system = digit_system(model.params)[0]
    for call in CALLS:
        yield from compare("digits", model, system, 1024, call)
    yield from patterns(model, system, 1024)


def states() -> Iterator[Row]:
    for count, call, double in (
        (6, "growth rate", True),
        (6, "growth rate", False),
        (20, "gain", True),
        (20, "variance", True),
    ):
        with jax.enable_x64(double):
            yield from compare(f"{count} states", *dense_cell(count), 128, call)
