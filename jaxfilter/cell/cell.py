"""The structure of a model, without its numbers: the part that compilation depends on."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.tracing import Numeric, Scalar, real_dtype

Values = Mapping[str, Scalar]
Params = Sequence[Scalar] | Numeric  # one for each parameter, state or signal, in order


class Cell:
    """dx/dt = f(x, v, p), sent signals w = g(x, p), readouts y = h(x, v, p).

    v is what arrives of w through the tissue. Cells with the same `key` share compiled code.
    """

    def __init__(
        self,
        f: Callable[[Values, Values, Values], Values],
        g: Callable[[Values, Values], Values],
        h: Callable[[Values, Values, Values], Values],
        states: Sequence[str],
        parameters: Sequence[str],
        signals: Mapping[str, str],
        readouts: Sequence[str],
        key: Hashable,
    ) -> None:
        self.f, self.g, self.h = f, g, h
        self.states, self.parameters = tuple(states), tuple(parameters)
        self.signals = tuple(signals.items())  # (name, "laplacian" or "neighbor_mean")
        self.readouts = (*self.states, *readouts)
        self._key = (key, self.states, self.parameters, self.signals)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Cell) and self._key == other._key)

    def named(self, x: Params, v: Params, p: Params) -> tuple[Values, Values, Values]:
        return (
            {name: x[i] for i, name in enumerate(self.states)},
            {name: v[i] for i, (name, _) in enumerate(self.signals[: len(v)])},
            dict(zip(self.parameters, p, strict=True)),
        )

    def rates(self, x: Params, v: Params, p: Params) -> Float[Array, " state"]:
        rates = self.f(*self.named(x, v, p))
        return _stack([rates[name] for name in self.states])

    def sent(self, x: Params, p: Params) -> Float[Array, " signal"]:
        states, _, params = self.named(x, (), p)
        sent = self.g(states, params)
        return _stack([sent[name] for name, _ in self.signals])

    def read(self, name: str, x: Params, v: Params, p: Params) -> Float[Array, ""]:
        if name in self.states:
            return jnp.asarray(x[self.states.index(name)])
        return jnp.asarray(self.h(*self.named(x, v, p))[name], real_dtype())

    def uniform_signals(self, x: Params, p: Params, row_sums: Sequence[float]) -> list[Scalar]:
        """What arrives when every cell is in state x. Diffusion gives a literal zero."""
        states, _, params = self.named(x, (), p)
        sent = self.g(states, params)
        return [
            total * sent[name] if total else np.zeros((), real_dtype())
            for (name, _), total in zip(self.signals, row_sums, strict=True)
        ]

    def uniform_rates(
        self, x: Params, p: Params, row_sums: Sequence[float]
    ) -> Float[Array, " state"]:
        return self.rates(x, self.uniform_signals(x, p, row_sums), p)

    def sample(
        self, x: np.ndarray, extra: np.ndarray, p: np.ndarray, row_sums: Sequence[float]
    ) -> np.ndarray:
        """Rates in float64, for columns of states and parameters, with `extra` added to v."""

        def rates(x: Numeric, extra: Numeric, p: Numeric) -> Array:
            return self.rates(x, jnp.asarray(row_sums) * self.sent(x, list(p)) + extra, list(p))

        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(jax.vmap(rates, in_axes=1, out_axes=1)(x, extra, p))


def _stack(values: Sequence[Scalar]) -> Array:
    dtype = real_dtype()
    return jnp.stack([jnp.asarray(v, dtype) for v in values]) if values else jnp.zeros(0, dtype)
