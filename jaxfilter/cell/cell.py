"""The structure of a model, without its numbers: the part that compilation depends on."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.runtime.tracing import Numeric, Scalar, real_dtype

Values = Mapping[str, Scalar]
Params = Sequence[Scalar] | Numeric  # one for each parameter, state or signal, in order


def coefficient(signal: str) -> str:
    return f"the coefficient of {signal}"


class Cell:
    """dx/dt = f(x, v, p), sent signals w = g(x, v, p), readouts y = h(x, v, p).

    v is what arrives of w through the tissue. A signal reads only the v that `inner` lists for it,
    which come before it. For a flux, g also gives the `coefficient`. Cells with the same `key`
    share compiled code.
    """

    is_vectorized = False  # whether its expressions of one form are one array operation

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
        # The signals that can be sent once those of all earlier rounds have arrived.
        self.rounds = [[i for i, d in enumerate(depths) if d == k] for k in sorted(set(depths))]
        self.readouts = (*self.states, *readouts)
        self._key = (key, self.states, self.parameters, self.signals)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Cell) and self._key == other._key)

    def cache_key(self) -> Hashable | None:
        """What tells it from other cells in any process. Python functions have no such thing."""
        return None

    def numbers(self) -> list[float] | None:
        """The sizes of the numbers in its equations. Python functions do not show theirs."""
        return None

    def largest_exponent(self, p: Values) -> float:
        """Roughly, for parameters of at most these sizes."""
        return 1.0

    def prepared(self, p: Params) -> Params:
        """The parameters in the form that the equations take soonest: here, each by itself."""
        return tuple(p)

    def named(self, x: Params, v: Params, p: Params) -> tuple[Values, Values, Values]:
        x, v = (jnp.unstack(a) if isinstance(a, jax.Array) and len(a) else a for a in (x, v))
        return (
            {name: x[i] for i, name in enumerate(self.states)},
            {name: v[i] for i, (name, _) in enumerate(self.signals)},
            dict(zip(self.parameters, p, strict=True)),
        )

    def rates(self, x: Params, v: Params, p: Params) -> Float[Array, " state"]:
        rates = self.f(*self.named(x, v, p))
        return stacked([rates[name] for name in self.states])

    def sent(self, x: Params, v: Params, p: Params) -> list[tuple[Scalar, Scalar | None]]:
        """Each signal's value, and its coefficient if it is a flux."""
        sent = self.g(*self.named(x, v, p))
        return [(sent[name], sent.get(coefficient(name))) for name, _ in self.signals]

    def read(self, names: Sequence[str], x: Params, v: Params, p: Params) -> list[Array]:
        """Together, since one readout may be made of many others."""
        states, *rest = self.named(x, v, p) if names else [{}]
        values = {**self.h(states, *rest), **states} if set(names) - set(states) else states
        return [jnp.asarray(values[name], real_dtype()) for name in names]

    def uniform_signals(
        self, x: Params, p: Params, row_sums: Sequence[float], extra: Params | None = None
    ) -> list[Scalar]:
        """What arrives when every cell is in state x, plus `extra`. Diffusion gives a literal 0."""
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
        return self.rates(x, self.uniform_signals(x, p, row_sums), p)

    def sample(
        self, x: np.ndarray, extra: np.ndarray, p: np.ndarray, row_sums: Sequence[float]
    ) -> np.ndarray:
        """Rates in float64, for columns of states and parameters, with `extra` added to v."""

        def rates(x: Numeric, extra: Numeric, p: Numeric) -> Array:
            return self.rates(x, self.uniform_signals(x, list(p), row_sums, extra), list(p))

        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(jax.vmap(rates, in_axes=1, out_axes=1)(x, extra, p))


def stacked(values: Params) -> Array:
    dtype = real_dtype()
    if isinstance(values, jax.Array | np.ndarray):
        return jnp.asarray(values, dtype)
    return jnp.stack([jnp.asarray(v, dtype) for v in values]) if values else jnp.zeros(0, dtype)


def substituted(p: Params, others: Params, indices: Collection[int]) -> Params:
    """`p` with the values of `others` at these indices. An array stays one."""
    if isinstance(p, jax.Array):
        return jnp.where(np.isin(np.arange(len(p)), [*indices]), stacked(others), p)
    return [others[i] if i in indices else value for i, value in enumerate(p)]
