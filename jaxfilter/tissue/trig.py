"""The modes of lattices: DFT on periodic axes, DCT-II on no-flux ones, DST-I on fixed ones.

An axis with one end of each kind is half of a fixed one, mirrored at its no-flux end.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.tissue.edges import MIXED


def angles(size: int, boundary: str) -> np.ndarray:
    """Each mode's change of phase from one cell to the next."""
    if boundary == "periodic":
        return 2 * np.pi * np.fft.fftfreq(size)
    if boundary == "no-flux":
        return np.pi * np.arange(size) / size
    if boundary in MIXED:
        return angles(2 * size, "fixed")[::2]
    return np.pi * np.arange(1, size + 1) / (size + 1)


def along(values: np.ndarray, axis: int) -> np.ndarray:
    """`values`, shaped to broadcast along a negative `axis`."""
    return values.reshape((-1,) + (1,) * (-axis - 1))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrigBasis:
    boundaries: tuple[str, ...]
    real: bool = False  # cos + sin on periodic axes

    def _axes(self, *kinds: str) -> list[int]:
        return [i - len(self.boundaries) for i, kind in enumerate(self.boundaries) if kind in kinds]

    def _sines(self, x: Array, inverse: bool) -> Array:
        """Along the axes that have a fixed end."""
        for axis in self._axes("fixed"):
            x = _sine_transform(x, axis)
        for axis in self._axes(*MIXED):
            if inverse:
                x = self._half(_sine_transform(_pad(x, axis, 0, 1, 1), axis), axis) * 2**0.5
            else:
                both = [x, jnp.flip(x, axis)][:: 1 if self.boundaries[axis] == MIXED[0] else -1]
                x = _cut(_sine_transform(jnp.concatenate(both, axis), axis), axis, 0, None, 2)
                x = x * 0.5**0.5
        return x

    def _half(self, x: Array, axis: int) -> Array:
        return jnp.split(x, 2, axis)[MIXED.index(self.boundaries[axis])]

    def _transform(self, x: Array, inverse: bool) -> Array:
        if jnp.iscomplexobj(x):
            return self._transform(x.real, inverse) + 1j * self._transform(x.imag, inverse)
        x = self._sines(x, inverse)
        for axis in self._axes("no-flux"):
            cosine = jax.scipy.fft.idct if inverse else jax.scipy.fft.dct
            x = cosine(x, axis=x.ndim + axis, norm="ortho")
        for axis in self._axes("periodic"):
            if self.real:
                waves = jnp.fft.fft(x, axis=axis, norm="ortho")
                x = waves.real - waves.imag
            else:
                x = (jnp.fft.ifft if inverse else jnp.fft.fft)(x, axis=axis, norm="ortho")
        return x

    @with_standard_numerics
    def to_modes(self, field: Array) -> Array:
        return self._transform(field, inverse=False)

    @with_standard_numerics
    def from_modes(self, weights: Array) -> Array:
        return self._transform(weights, inverse=True)

    def scale(self, gains: Array, field: Array) -> Array:
        """`field` with each mode multiplied by its gain, in one real FFT and its inverse."""
        return self._filter(field, lambda waves: _dot(self.prepare(gains), waves))

    def prepare(self, gains: Array) -> list[Array]:
        """Gains as the factors of the waves in `_filter`.

        Along a no-flux axis in Makhoul's order, V[k] holds cosine modes k and N - k. Scaling them
        gives (g[k] + g[N-k]) / 2 * V[k] + (g[k] - g[N-k]) / 2 * exp(i pi k / N) * V[-k].
        """
        factors = [gains]
        for axis in reversed(self._axes("no-flux")):
            factors = [(g + sign * _negated(g, axis)) / 2 for g in factors for sign in (1, -1)]
        for axis in self._axes("periodic", "no-flux")[-1:]:
            factors = [_cut(g, axis, 0, gains.shape[axis] // 2 + 1) for g in factors]
        return factors

    def mix(self, prepared: list[Array], fields: Array) -> Array:
        """Stacked fields, with each mode multiplied by its own matrix, whose axes come first."""

        def product(waves: list[Array]) -> Array:
            columns = [
                _dot([g[:, j] for g in prepared], [v[j] for v in waves]) for j in range(len(fields))
            ]
            return functools.reduce(jnp.add, columns)

        return self._filter(fields, product)

    def _filter(self, field: Array, product: Callable[[list[Array]], Array]) -> Array:
        axes, mirrored = self._axes("periodic", "no-flux"), self._axes("no-flux")
        field = self._sines(field, False)
        for axis in mirrored:
            field = _evens_then_odds(field, axis)
        if axes:
            waves = [jnp.fft.rfftn(field, axes=axes)]
            for axis in reversed(mirrored):  # the last first, while the waves are a real field's
                waves = [
                    v
                    for wave in waves
                    for v in (wave, _opposite(wave, axis, axes, field.shape[axis]))
                ]
            field = jnp.fft.irfftn(product(waves), [field.shape[axis] for axis in axes], axes=axes)
        else:
            field = product([field])
        for axis in mirrored:
            field = _interleave(field, axis)
        return self._sines(field, True)

    def squares(self, weights: Array) -> Array:
        """For each cell, the sum over modes of weight * |mode's value there|^2."""
        for axis in self._axes("periodic"):
            weights = jnp.broadcast_to(weights.mean(axis, keepdims=True), weights.shape)
        # A squared sine or cosine is a constant plus a wave of twice the frequency.
        for axis in self._axes("no-flux"):
            n = weights.shape[axis]
            twiddle = np.exp(1j * np.pi * np.arange(n) / n) * (np.arange(n) > 0)
            waves = jnp.fft.ifft(weights * along(twiddle, axis), axis=axis).real
            weights = weights.mean(axis, keepdims=True) + waves
        for axis in self._axes("fixed"):
            weights = _squared_sines(weights, axis)
        for axis in self._axes(*MIXED):
            weights = 2 * self._half(_squared_sines(_pad(weights, axis, 0, 1, 1), axis), axis)
        return weights


def _squared_sines(weights: Array, axis: int) -> Array:
    padded = _pad(weights, axis, 1, 0)
    waves = padded.mean(axis, keepdims=True) - jnp.fft.ifft(padded, axis=axis).real
    return _cut(waves, axis, 1, None)


def _cut(x: Array, axis: int, start: int, stop: int | None, step: int = 1) -> Array:
    return jax.lax.slice_in_dim(x, start, stop, step, axis=x.ndim + axis)


def _pad(x: Array, axis: int, before: int, after: int, between: int = 0) -> Array:
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, between)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _sine_transform(x: Array, axis: int) -> Array:
    """The orthonormal DST-I, which is its own inverse."""
    n = x.shape[axis]
    waves = jnp.fft.rfft(_pad(x, axis, 1, n + 1), axis=axis)
    return _cut(waves.imag, axis, 1, n + 1) * -((2 / (n + 1)) ** 0.5)


def _evens_then_odds(x: Array, axis: int) -> Array:
    """Makhoul's order, in which the DFT holds the DCT-II."""
    n = x.shape[axis]
    return _permute(x, np.r_[0:n:2, np.arange(1, n, 2)[::-1]], axis)


def _interleave(x: Array, axis: int) -> Array:
    n = x.shape[axis]
    return _permute(x, np.argsort(np.r_[0:n:2, np.arange(1, n, 2)[::-1]]), axis)


def _permute(x: Array, order: np.ndarray, axis: int) -> Array:
    index = (..., order.astype(np.int32), *[slice(None)] * (-axis - 1))
    return x.at[index].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def _negated(x: Array, axis: int) -> Array:
    """x[-k], modulo the length."""
    return _permute(x, -np.arange(x.shape[axis]) % x.shape[axis], axis)


def _opposite(waves: Array, axis: int, axes: list[int], size: int) -> Array:
    """exp(i pi k / N) V[-k] along `axis`."""
    twiddle = along(
        np.exp(1j * np.pi * np.arange(waves.shape[axis]) / size).astype(waves.dtype), axis
    )
    if axis != axes[-1]:
        return twiddle * _negated(waves, axis)
    # Only half of the last axis is stored; that the field is real gives the other half.
    return twiddle * functools.reduce(_negated, axes[:-1], waves).conj()


def _dot(factors: list[Array], waves: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, factors, waves))
