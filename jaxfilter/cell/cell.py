"""`Cell`: a model's nonlinear state-space equations, without the values of its parameters.

Compiled code depends on the cell alone, so new parameter values never recompile.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.runtime.tracing import Numeric, Scalar, real_dtype

Values = Mapping[str, Scalar]
Params = Sequence[Scalar] | Numeric  # one for each parameter, state or signal, in order


def coefficient_key(signal: str) -> str:
    """Return the key under which `g` gives the coefficient a of a flux div(a*grad(w))."""
    return f"the coefficient of {signal}"


class Cell:
    """The equations dx/dt = f(x, v, p), w = g(x, v, p) and y = h(x, v, p) of one cell.

    x are the states, p the parameters and y the readouts. w are the signals that the cell sends,
    and v those that it receives: w after the tissue's spatial operator, such as the Laplacian.
    Operators may be nested, so `inner[i]` lists the earlier signals that signal i reads. Cells with
    equal keys share compiled code.
    """

    is_vectorized = False  # whether expressions of the same form are evaluated as one array

    def __init__(
        self,
        f: Callable[[Values, Values, Values], Values],
        g: Callable[[Values, Values, Values], Values],
        h: Callable[[Values, Values, Values], Values],
        states: Sequence[str],
        parameters: Sequence[str],
        signals: Mapping[str, str],
        readouts: Sequence[str],
        key: Hashable,
        inner: Sequence[tuple[int, ...]] = (),
    ) -> None:
        self.f, self.g, self.h = f, g, h
        self.states, self.parameters = tuple(states), tuple(parameters)
        self.signals = tuple(signals.items())  # each one's name and kind
        self.inner = tuple(inner) or ((),) * len(signals)
        depths: list[int] = []
        for reads in self.inner:
            depths.append(max((depths[i] + 1 for i in reads), default=0))
        # Signals grouped by nesting depth: each round reads only signals of earlier rounds.
        self.rounds = [[i for i, d in enumerate(depths) if d == k] for k in sorted(set(depths))]
        self.readouts = (*self.states, *readouts)
        self._key = (key, self.states, self.parameters, self.signals)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Cell) and self._key == other._key)

    def cache_key(self) -> Hashable | None:
        """Return the content that identifies the cell on disk, or None for Python functions."""
        return None

    def numbers(self) -> list[float] | None:
        """Return the magnitudes of the literals in the equations, or None for Python functions."""
        return None

    def largest_exponent(self, p: Values) -> float:
        """Estimate the largest exponent in the equations, for parameters of these magnitudes."""
        return 1.0

    def prepared(self, p: Params) -> Params:
        """Return the parameters in the form that evaluates fastest: here, separate scalars."""
        return tuple(p)

    def named(self, x: Params, v: Params, p: Params) -> tuple[Values, Values, Values]:
        """Return the states, received signals and parameters as dicts by name."""
        x, v = (jnp.unstack(a) if isinstance(a, jax.Array) and len(a) else a for a in (x, v))
        return (
            {name: x[i] for i, name in enumerate(self.states)},
            {name: v[i] for i, (name, _) in enumerate(self.signals)},
            dict(zip(self.parameters, p, strict=True)),
        )

    def rates(self, x: Params, v: Params, p: Params) -> Float[Array, " state"]:
        """Return the vector field dx/dt = f(x, v, p)."""
        rates = self.f(*self.named(x, v, p))
        return stacked([rates[name] for name in self.states])

    def sent(self, x: Params, v: Params, p: Params) -> list[tuple[Scalar, Scalar | None]]:
        """Return each sent signal w, paired with its coefficient if it is a flux and else None."""
        sent = self.g(*self.named(x, v, p))
        return [(sent[name], sent.get(coefficient_key(name))) for name, _ in self.signals]

    def read(self, names: Sequence[str], x: Params, v: Params, p: Params) -> list[Array]:
        """Evaluate the named readouts, in one pass since they may depend on each other."""
        states, *rest = self.named(x, v, p) if names else [{}]
        values = {**self.h(states, *rest), **states} if set(names) - set(states) else states
        return [jnp.asarray(values[name], real_dtype()) for name in names]

    def uniform_signals(
        self, x: Params, p: Params, row_sums: Sequence[float], extra: Params | None = None
    ) -> list[Scalar]:
        """Return the received signals v when every cell is in state x, with `extra` added.

        Each is its operator's row sum times the sent signal, so diffusion gives a constant zero.
        """
        v: list = [np.zeros((), real_dtype())] * len(self.signals)
        for signals in self.rounds:
            sent = self.sent(x, v, p) if any(row_sums[i] for i in signals) else []
            for i in signals:
                v[i] = row_sums[i] * sent[i][0] if row_sums[i] else v[i]
                v[i] = v[i] if extra is None else v[i] + extra[i]
        return v

    def uniform_rates(
        self, x: Params, p: Params, row_sums: Sequence[float]
    ) -> Float[Array, " state"]:
        """Return the vector field of the well-mixed cell, whose neighbours all share its state."""
        return self.rates(x, self.uniform_signals(x, p, row_sums), p)

    def sample(
        self, x: np.ndarray, extra: np.ndarray, p: np.ndarray, row_sums: Sequence[float]
    ) -> np.ndarray:
        """Evaluate the well-mixed vector field in float64 at each column, adding `extra` to v."""

        def rates(x: Numeric, extra: Numeric, p: Numeric) -> Array:
            return self.rates(x, self.uniform_signals(x, list(p), row_sums, extra), list(p))

        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(jax.vmap(rates, in_axes=1, out_axes=1)(x, extra, p))


def stacked(values: Params) -> Array:
    """Return scalars as one JAX array of the default real dtype."""
    dtype = real_dtype()
    if isinstance(values, jax.Array | np.ndarray):
        return jnp.asarray(values, dtype)
    return jnp.stack([jnp.asarray(v, dtype) for v in values]) if values else jnp.zeros(0, dtype)


def substituted(p: Params, others: Params, indices: Collection[int]) -> Params:
    """Return `p` with the values of `others` at `indices`. A JAX array stays an array."""
    if isinstance(p, jax.Array):
        return jnp.where(np.isin(np.arange(len(p)), [*indices]), stacked(others), p)
    return [others[i] if i in indices else value for i, value in enumerate(p)]
