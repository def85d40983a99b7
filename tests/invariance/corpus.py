"""Published cells, and the ways to write each that must not change its answers."""

import functools
import re
from typing import NamedTuple

import jax
import numpy as np

import jaxfilter as jf
from tests import reference


class Case(NamedTuple):
    equations: dict
    params: dict
    start: dict
    input: str
    swept: tuple  # a range of the input
    onset: tuple = ()  # a parameter and its range

    @property
    def readout(self):
        return next(iter(self.equations))


CASES = {
    "brusselator": Case(
        {"u": "a - (b + 1)*u + u^2*v + laplacian(u)", "v": "b*u - u^2*v + D*laplacian(v)"},
        {"a": 2.0, "b": 2.8, "D": 7.0},
        {"u": 1.0, "v": 1.0},
        "a",
        (0.5, 3),
        ("b", (2.0, 4.5)),
    ),
    "toggle": Case(
        {
            "u": "a*hill_repression(v, 1, n) - u + D*laplacian(u)",
            "v": "2.8*hill_repression(u, 1, n) - v",
        },
        {"a": 3.0, "n": 2.0, "D": 1.0},
        {"u": 0.0, "v": 0.0},
        "a",
        (1, 6),
        ("a", (3.0, 1.0)),
    ),
    "polarity": Case(  # Mori, Jilkine and Edelstein-Keshet: a total is conserved
        {
            "u": "v*(0.067 + g*u^2/(1 + u^2)) - u + 0.1*laplacian(u)",
            "v": "u - v*(0.067 + g*u^2/(1 + u^2)) + D*laplacian(v)",
        },
        {"g": 0.8, "D": 10.0},
        {"u": 0.2, "v": 2.0},
        "g",
        (0.3, 3),
        ("g", (0.5, 2.0)),
    ),
    "fitzhugh-nagumo": Case(  # states of either sign
        {"u": "u - u^3/3 - w + a + laplacian(u)", "w": "0.08*(u + 0.7 - 0.8*w) + D*laplacian(w)"},
        {"a": 0.1, "D": 0.5},
        {"u": -1.0, "w": 1.0},
        "a",
        (0, 1.8),
        ("a", (0.0, 1.0)),
    ),
    "epidemic": Case(  # a population is zero, and may invade
        {"s": "a - s - b*s*i + laplacian(s)", "i": "b*s*i - 2*i + D*laplacian(i)"},
        {"a": 1.0, "b": 1.5, "D": 0.5},
        {"s": 1.0, "i": 0.1},
        "a",
        (0.5, 4),
        ("b", (1.0, 3.0)),
    ),
    "goodwin in a flow": Case(  # complex eigenvalues, and so the general path
        {
            "m": "a*hill_repression(z, 1, 4) - m + D*laplacian(m) - 0.7*ddx(m)",
            "y": "m - y",
            "z": "y - z + 0.3*laplacian(z)",
        },
        {"a": 3.0, "D": 1.0},
        {"m": 0.0, "y": 0.0, "z": 0.0},
        "a",
        (0.5, 8),
    ),
}


class Units(NamedTuple):
    """How many of the new units make one of the old."""

    states: dict
    time: float = 1.0
    length: float = 1.0
    input: float = 1.0
    bystander: float = 1.0

    @staticmethod
    def drawn(case, seed):
        """The first two seeds take the ends of the range."""
        rng = np.random.default_rng([seed, len(case.equations)])
        count = len(case.equations) + 3
        ends = 12.0 * (-1) ** (np.arange(count) + seed)
        *states, time, given, other = 10 ** (ends if seed < 2 else rng.uniform(-12, 12, count))
        length = 1e-12 if seed % 2 else 1e12  # few, since each tissue is compiled for
        return Units(dict(zip(case.equations, states, strict=True)), time, length, given, other)

    @staticmethod
    def none(case):
        return Units(dict.fromkeys(case.equations, 1.0))

    def ring(self, cells=16):
        return jf.ring(cells, spacing=self.length, physical=True)


def _converted(case, factors):
    """The equations, given the text of each unit."""

    def in_old_units(match):
        name = match[0]
        if name in ("laplacian", "ddx"):
            return f"{factors['length']}^{1 + (name == 'laplacian')}*{name}"
        return f"({name}/{factors[name]})" if name in (*case.equations, case.input) else name

    return {
        state: f"{factors[state]}/{factors['time']}*({re.sub('[a-zA-Z_]+', in_old_units, rate)})"
        for state, rate in case.equations.items()
    }


def _factors(case, units):
    return units.states | {case.input: units.input, "time": units.time, "length": units.length}


@functools.cache
def _with_units_as_parameters(name, is_shuffled):
    case = CASES[name]
    names = {key: f"unit_{key}" for key in _factors(case, Units.none(case))}
    equations, params = _converted(case, names), case.params | dict.fromkeys(names.values(), 1.0)
    if is_shuffled:
        equations |= {"other": "(size - other + unit_length^2*laplacian(other))/unit_time"}
        equations, params = dict(reversed(equations.items())), params | {"size": 1.0}
    return reference.model(equations, params)


def written(name, units, *, is_shuffled=False, as_numbers=False):
    """The model in these units. Shuffled, its states are reversed, after an unrelated one."""
    case = CASES[name]
    factors = _factors(case, units)
    params = case.params | {case.input: case.params[case.input] * units.input}
    start = {state: value * units.states[state] for state, value in case.start.items()}
    if as_numbers:
        texts = {key: repr(float(value)) for key, value in factors.items()}
        return reference.model(_converted(case, texts), params, start=start)
    params |= {f"unit_{key}": value for key, value in factors.items()}
    if is_shuffled:
        params, start = params | {"size": units.bystander}, start | {"other": 2 * units.bystander}
    return _with_units_as_parameters(name, is_shuffled).with_params(params).with_start(start)


def variants(name, seeds=range(4)):
    """Each is the model, its units and its precision, and is used while that precision is set."""
    case = CASES[name]
    with jax.enable_x64(False):
        yield written(name, Units.none(case)), Units.none(case), np.float32
    for seed in seeds:
        units = Units.drawn(case, seed)
        dtype = np.float32 if seed % 3 == 1 else np.float64
        with jax.enable_x64(dtype == np.float64):
            yield written(name, units, is_shuffled=seed % 2 == 1), units, dtype
