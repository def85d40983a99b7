"""Per-mode results and patterns: a jitted `analyze` plus the call."""

import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import control
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg

import jaxfilter as jf
from benchmarks.cells import Linear, dense_cell, digit_system, in_pieces, no_flux_eigenvalues
from benchmarks.measure import Row, check, compiled_memory, once, timed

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


def _control(measure: Callable[[Any], float], system: Linear, values: np.ndarray) -> np.ndarray:
    first = np.eye(len(system.b))[:1]
    return np.array(
        [measure(control.ss(a, system.b[:, None], first, 0)) for a in system.modes(values)]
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
        "python-control dcgain": (functools.partial(_control, control.dcgain), 64),
    },
    "variance": {
        "NumPy Kronecker solve": (numpy_variance, 1024),
        "vmapped Kronecker solve": (vmapped_variance, SAMPLE),
        "SciPy Lyapunov loop": (scipy_variance, 256),
        "python-control norm": (functools.partial(_control, lambda s: control.norm(s, 2) ** 2), 64),
    },
    "growth rate": {"NumPy batched eigvals": (numpy_growth, 4096)},
}


def compare(
    label: str, model: jf.Model, system: Linear, size: int, call: str, every: bool = False
) -> Iterator[Row]:
    """Against the fastest baseline, or with `every` against each."""
    tissue, dtype = jf.grid((size, size)), jnp.zeros(0).dtype
    run = jax.jit(
        lambda model: CALLS[call](jf.analyze(model, tissue, throw=False), model.states[0])
    )
    model = jax.device_put(model)
    ours, memory = timed(lambda: run(model)), compiled_memory(run, model)
    eigenvalues, found, rows = no_flux_eigenvalues(size).ravel(), np.ravel(ours.result), []
    for name, (baseline, count) in BASELINES[call].items():
        if "control" in name and not every:
            continue  # never the fastest, and its norm gives up on some of the larger cells
        count = min(count, 2**23 // len(system.b) ** 4) if "Kronecker" in name else count
        picked = np.linspace(0, size**2 - 1, min(count, size**2)).astype(int)
        arguments = jax.tree.map(lambda array: array.astype(dtype), (system, eigenvalues[picked]))
        theirs = timed(functools.partial(baseline, *arguments), 0.15, warm_up="vmapped" in name)
        check(found[picked], theirs.result, 1e-9 if dtype == np.float64 else 1e-3)
        case = f"{call}, {label}, {size} x {size}, {dtype}"
        rows.append(
            Row(
                case,
                ours.seconds,
                name,
                theirs.seconds * size**2 / len(picked),
                ours.compile_seconds,
                memory,
            )
        )
    yield from rows if every else [min(rows, key=lambda row: row.theirs)]


def patterns(model: jf.Model, system: Linear, size: int) -> Iterator[Row]:
    tissue, dtype = jf.grid((size, size)), jnp.zeros(0).dtype
    field = np.random.default_rng(0).standard_normal((size, size), dtype)
    run = jax.jit(lambda model, u: jf.analyze(model, tissue, throw=False).apply("sox9", {"u": u}))
    arguments = jax.device_put((model, field))
    ours, memory = timed(lambda: run(*arguments), 1), compiled_memory(run, *arguments)
    theirs = timed(lambda: scipy.fft.idctn(scipy.fft.dctn(field)), 1, warm_up=False)
    picked = np.linspace(1, size**2 - 1, 1000).astype(int)
    expected = scipy.fft.dctn(field).ravel()[picked] * numpy_gain(
        system, no_flux_eigenvalues(size).ravel()[picked]
    )
    check(
        scipy.fft.dctn(np.asarray(ours.result)).ravel()[picked],
        expected,
        1e-9 if dtype == np.float64 else 1e-3,
    )
    case, note = (
        f"apply, digits, {size} x {size}, {dtype}",
        f"memory is {memory / field.nbytes:.1f} times the field",
    )
    yield Row(
        case,
        ours.seconds,
        "SciPy dctn and idctn alone",
        theirs.seconds,
        ours.compile_seconds,
        memory,
        note,
    )


def _beside_a_copy(model: jf.Model, size: int) -> Iterator[Row]:
    tissue, array, double = jf.grid((size, size)), jnp.ones((size, size)), jax.jit(lambda x: 2 * x)
    whole = jax.jit(lambda model: jf.analyze(model, tissue, throw=False).gain("sox9", "u"))
    placed = jax.device_put(model)
    for case, function in {
        "jitted": lambda: whole(placed),
        "not jitted": lambda: jf.analyze(model, tissue).gain("sox9", "u"),
    }.items():
        ours, copy = timed(function), timed(lambda: double(array))
        baseline = "reading and writing the array once"
        yield Row(f"gain, digits, {size} x {size}, {case}", ours.seconds, baseline, copy.seconds)


def headline() -> Iterator[Row]:
    """The digit network on 1024 x 1024 cells"""
    model = jf.load_model("sox9-bmp-wnt")
    system = digit_system(model.params)[0]
    for call in CALLS:
        yield from compare("digits", model, system, 1024, call, every=True)
    for size in (1024, 4096):
        yield from _beside_a_copy(model, size)
    yield from patterns(model, system, 1024)


def sizes() -> Iterator[Row]:
    """The digit network on other lattices, and in float32"""
    model = jf.load_model("sox9-bmp-wnt")
    system = digit_system(model.params)[0]
    for double, size in (
        (True, 40),
        (True, 256),
        (True, 4096),
        (False, 40),
        (False, 1024),
        (False, 4096),
    ):
        with jax.enable_x64(double):
            for call in CALLS:
                yield from compare("digits", model, system, size, call)
            yield from patterns(model, system, size)
    yield from patterns(model, system, 8192)


def states() -> Iterator[Row]:
    """Cells of 2 to 20 states, each acting on all the others, and half of them diffusing"""
    for count in (2, 3, 4, 6, 8, 12, 20):
        for double, size in ((True, 40), (True, 128), (False, 128)):
            with jax.enable_x64(double):
                for call in CALLS:
                    yield from compare(f"{count} states", *dense_cell(count), size, call)
    yield from compare("20 states of which 2 diffuse", *dense_cell(20, 2), 1024, "gain")


def first_call() -> Iterator[Row]:
    """A new process, with nothing cached"""
    programs = (
        "import jaxfilter as jf; jf.analyze(jf.load_model('sox9-bmp-wnt'), jf.grid((40, "
        "40))).gain('sox9', 'u').block_until_ready()",
        "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()",
    )
    times = [
        [
            once(functools.partial(subprocess.run, [sys.executable, "-c", p], check=True))[0]
            for p in programs
        ]
        for _ in range(5)
    ]
    ours, theirs = np.median(times, axis=0)
    yield Row(
        "import, analyze and gain, compilation included",
        ours,
        "import jax and one trivial jitted call",
        theirs,
    )
