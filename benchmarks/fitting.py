"""`fit` beside SciPy's optimizers on a batched NumPy objective."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize

import jaxfilter as jf
from benchmarks.fit_problems import TISSUES, Params, Problem, problems
from benchmarks.measure import Row, once, timed

COUNT = 100
SAMPLES = 96  # wavenumbers in the baselines' objective; with fewer, they fail the judge more often
EVALUATIONS = 20_000


def ours(problem: Problem) -> Params:
    family, (wavelength, gain) = problem.family, problem.wanted
    values = problem.params(problem.start)
    start = family.model.with_params({name: values[name][0] for name in family.free})
    target = jf.Wavelength(wavelength, peak_gain=gain)
    return jf.fit(
        start,
        TISSUES[problem.tissue][0],
        target,
        readout=family.readout,
        input=family.input,
        free=family.free,
        progress=False,
    ).model.params


class _Done(Exception):
    pass


def _stopping(search: Callable[[Problem, Callable], None], problem: Problem) -> Params:
    """Run a baseline until any set that it tries is stable and within 0.8% by its own objective."""
    best, spent = [problem.start], [0]

    def loss(unit: np.ndarray) -> np.ndarray:
        peak, growth = problem.measure(problem.params(unit), SAMPLES)
        misses = np.log(peak / problem.wanted)
        good, spent[0] = (growth < 0) & (np.abs(misses).max(axis=1) < 0.008), spent[0] + len(unit)
        if good.any() or spent[0] > EVALUATIONS:
            best[0] = unit[good.argmax()]
            raise _Done
        return np.where(growth < 0, (misses**2).sum(axis=1), 100 + growth)

    with contextlib.suppress(_Done):
        search(problem, loss)
    return problem.params(best[0])


def _evolution(problem: Problem, loss: Callable) -> None:
    bounds = [(0, 1)] * len(problem.start)
    scipy.optimize.differential_evolution(
        lambda x: loss(x.T),
        bounds,
        x0=problem.start,
        vectorized=True,
        updating="deferred",
        tol=0,
        polish=False,
        rng=0,
    )


def _multi_start(problem: Problem, loss: Callable) -> None:
    rng, start = np.random.default_rng(0), problem.start

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = loss(np.vstack([x, x + 1e-6 * np.eye(len(x))]))
        return values[0], (values[1:] - values[0]) / 1e-6

    while True:
        scipy.optimize.minimize(
            with_gradient,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxiter": 50},
        )
        start = rng.random(len(start))


def _run(method: Callable[[Problem], Params], posed: list[Problem]) -> tuple[float, int]:
    """The median time for all the problems, over some ten seconds, and how many were solved."""
    timing = timed(lambda: [method(problem) for problem in posed], 10, warm_up=False)
    return timing.seconds, sum(map(Problem.is_solved_by, posed, timing.result))


def fitting() -> Iterator[Row]:
    """Fitting a peak's wavelength and gain"""
    posed = list(problems(COUNT))
    cold = once(lambda: [ours(problem) for problem in posed])[0]
    warm, solved = _run(ours, posed)
    rivals = {
        "SciPy differential_evolution": _evolution,
        "SciPy multi-start L-BFGS-B": _multi_start,
    }
    results = {name: _run(functools.partial(_stopping, f), posed) for name, f in rivals.items()}
    name = min(results, key=results.__getitem__)
    (seconds, theirs), case = results[name], f"{COUNT} fits, of 4 models on 3 lattices"
    yield Row(case, warm, name, seconds, cold, None, f"{solved} solved, against {theirs}")
