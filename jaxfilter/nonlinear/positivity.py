"""Detect a concentration that a simulation has made negative, although its equation cannot.

A step's error is measured against a state's largest value, so a nearly empty cell can cross zero
unnoticed. Past zero, a fast reaction such as titration may have a false branch, which the steps
then follow with no large error estimate.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.nonlinear.ode import SimulationData, SimulationSpec, TissueODE
from jaxfilter.runtime.tracing import as_real, compiled
from jaxfilter.runtime.xla import Work

_UNDERSHOOT = 10  # tolerances of a state's peak; local errors alone stay well within that
_ROUNDING = 1e3  # roundings of the terms of a state's rate, within which its sign means nothing
_PROBES = 64  # random states, so that even one cell tries each sign of a few regulators


class PositivityMonitor:
    """Watches the states that begin nonnegative, until they prove able to change sign."""

    def __init__(self, spec: SimulationSpec, data: SimulationData, x: Array) -> None:
        self._spec, self._data = spec, data
        values = np.asarray(x).reshape(len(x), -1)
        self.is_signed, self._peak = values.min(axis=1) < 0, np.abs(values).max(axis=1)

    def violations(self, x: Array, terms: Array, times: tuple) -> Bool[np.ndarray, " state"]:
        """Flag the states that have gone negative between two `times` by an error of the steps.

        The solution stays nonnegative if no rate is negative where its own state is zero
        (quasi-positivity). That is tested at random states, and only once one has gone negative.
        """
        values = np.asarray(x).reshape(len(x), -1)
        self._peak = np.fmax(self._peak, values.max(axis=1))
        if values.min() >= 0:  # the usual case, met at every frame
            return np.zeros(len(values), bool)
        rounding = _ROUNDING * np.finfo(values.dtype).eps * terms
        slack = _UNDERSHOOT * float(self._data.tolerance) * self._peak + rounding
        is_negative = values.min(axis=1) < -slack
        for seed in range(_PROBES):
            if not (is_negative & ~self.is_signed).any():
                break
            rng, time = np.random.default_rng(seed), np.interp(seed, (0, _PROBES - 1), times)
            signs = rng.choice([0, 1], values.shape)
            signs[self.is_signed] -= rng.choice([0, 1], signs[self.is_signed].shape)
            sizes = np.fmax(self._peak, np.abs(values).max(axis=1))[:, None]
            probe = signs * sizes * 10 ** rng.uniform(-3, 0.3, values.shape)
            rates = _rates(self._spec, self._data, as_real(probe.reshape(x.shape)), as_real(time))
            self.is_signed |= ((probe == 0) & (np.reshape(rates, values.shape) < 0)).any(axis=1)
        return is_negative & ~self.is_signed


@compiled("spec", work=Work.LIGHT)
def _rates(spec: SimulationSpec, data: SimulationData, x: Array, time: Array) -> Array:
    return jnp.stack(TissueODE(spec, data).rates(x, time))
