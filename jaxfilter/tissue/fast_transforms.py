"""The spatial modes of grids and lattices, by fast transforms.

Periodic axes use the discrete Fourier transform, no-flux axes the discrete cosine transform
(DCT-II), and fixed axes the discrete sine transform (DST-I). An axis with one end of each kind is
mirrored at its no-flux end, which gives a fixed axis of twice the length.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.tissue.boundaries import MIXED


def mode_angles(size: int, boundary: str) -> np.ndarray:
    """Return each mode's phase step from one cell to the next, in radians, along one axis."""
    if boundary == "periodic":
        return 2 * np.pi * np.fft.fftfreq(size)
    if boundary == "no-flux":
        return np.pi * np.arange(size) / size
    if boundary in MIXED:
        return mode_angles(2 * size, "fixed")[::2]
    return np.pi * np.arange(1, size + 1) / (size + 1)


def along(values: np.ndarray, axis: int) -> np.ndarray:
    """Reshape a vector to broadcast along `axis`, which is negative."""
    return values.reshape((-1,) + (1,) * (-axis - 1))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FourierBasis:
    """The `Basis` of sines and cosines for these boundary conditions, one for each axis."""

    boundaries: tuple[str, ...]
    real: bool = False  # cos + sin on periodic axes

    def _axes(self, *kinds: str) -> list[int]:
        """Return the negative indices of the axes that have one of these boundary conditions."""
        return [i - len(self.boundaries) for i, kind in enumerate(self.boundaries) if kind in kinds]

    def _sine_axes(self, x: Array, inverse: bool) -> Array:
        """Transform along the axes that have a fixed end."""
        for axis in self._axes("fixed"):
            x = _sine_transform(x, axis)
        for axis in self._axes(*MIXED):
            if inverse:
                x = self._half(_sine_transform(_pad(x, axis, 0, 1, 1), axis), axis) * 2**0.5
            else:
                both = [x, jnp.flip(x, axis)][:: 1 if self.boundaries[axis] == MIXED[0] else -1]
                x = _slice(_sine_transform(jnp.concatenate(both, axis), axis), axis, 0, None, 2)
                x = x * 0.5**0.5
        return x

    def _half(self, x: Array, axis: int) -> Array:
        """Return the half of a mirrored axis that holds the real cells."""
        return jnp.split(x, 2, axis)[MIXED.index(self.boundaries[axis])]

    def _transform(self, x: Array, inverse: bool) -> Array:
        if jnp.iscomplexobj(x):
            return self._transform(x.real, inverse) + 1j * self._transform(x.imag, inverse)
        x = self._sine_axes(x, inverse)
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
        """Multiply each mode of `field` by its gain, in one real FFT and its inverse."""
        return self._filter(field, lambda waves: _dot(self.prepare(gains), waves))

    def prepare(self, gains: Array) -> list[Array]:
        """Convert gains to factors of the FFT coefficients V that `_filter` computes.

        Along a no-flux axis in Makhoul's order, V[k] holds cosine modes k and N - k. Scaling them
        gives (g[k] + g[N-k]) / 2 * V[k] + (g[k] - g[N-k]) / 2 * exp(i pi k / N) * V[-k].
        """
        factors = [gains]
        for axis in reversed(self._axes("no-flux")):
            factors = [(g + sign * _reflect(g, axis)) / 2 for g in factors for sign in (1, -1)]
        for axis in self._axes("periodic", "no-flux")[-1:]:
            factors = [_slice(g, axis, 0, gains.shape[axis] // 2 + 1) for g in factors]
        return factors

    def mix(self, prepared: list[Array], fields: Array) -> Array:
        """Multiply each mode of stacked fields by its own matrix, whose two axes come first."""

        def product(waves: list[Array]) -> Array:
            columns = [
                _dot([g[:, j] for g in prepared], [v[j] for v in waves]) for j in range(len(fields))
            ]
            return functools.reduce(jnp.add, columns)

        return self._filter(fields, product)

    def _filter(self, field: Array, product: Callable[[list[Array]], Array]) -> Array:
        """Transform a real field, apply `product` to its coefficients, and transform back."""
        axes, mirrored = self._axes("periodic", "no-flux"), self._axes("no-flux")
        field = self._sine_axes(field, False)
        for axis in mirrored:
            field = _permute(field, _makhoul_order(field.shape[axis]), axis)
        if axes:
            waves = [jnp.fft.rfftn(field, axes=axes)]
            for axis in reversed(mirrored):  # the last first, while the waves are a real field's
                pairs = [(v, _mirrored_waves(v, axis, axes, field.shape[axis])) for v in waves]
                waves = [v for pair in pairs for v in pair]
            field = jnp.fft.irfftn(product(waves), [field.shape[axis] for axis in axes], axes=axes)
        else:
            field = product([field])
        for axis in mirrored:
            field = _permute(field, np.argsort(_makhoul_order(field.shape[axis])), axis)
        return self._sine_axes(field, True)

    def squares(self, weights: Array) -> Array:
        """Return, for each cell, the sum over modes of weight * |the mode's value there|^2."""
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
    """Compute `FourierBasis.squares` along a fixed axis."""
    padded = _pad(weights, axis, 1, 0)
    waves = padded.mean(axis, keepdims=True) - jnp.fft.ifft(padded, axis=axis).real
    return _slice(waves, axis, 1, None)


def _slice(x: Array, axis: int, start: int, stop: int | None, step: int = 1) -> Array:
    return jax.lax.slice_in_dim(x, start, stop, step, axis=x.ndim + axis)


def _pad(x: Array, axis: int, before: int, after: int, between: int = 0) -> Array:
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, between)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _sine_transform(x: Array, axis: int) -> Array:
    """Apply the orthonormal DST-I, which is its own inverse. JAX has no sine transform."""
    n = x.shape[axis]
    waves = jnp.fft.rfft(_pad(x, axis, 1, n + 1), axis=axis)
    return _slice(waves.imag, axis, 1, n + 1) * -((2 / (n + 1)) ** 0.5)


def _makhoul_order(size: int) -> np.ndarray:
    """Return the even indices, then the odd ones reversed: the order whose DFT gives the DCT-II."""
    return np.r_[0:size:2, np.arange(1, size, 2)[::-1]]


def _permute(x: Array, order: np.ndarray, axis: int) -> Array:
    index = (..., order.astype(np.int32), *[slice(None)] * (-axis - 1))
    return x.at[index].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def _reflect(x: Array, axis: int) -> Array:
    """Return x[-k] along `axis`, with the index taken modulo the length."""
    return _permute(x, -np.arange(x.shape[axis]) % x.shape[axis], axis)


def _mirrored_waves(waves: Array, axis: int, axes: list[int], size: int) -> Array:
    """Return exp(i pi k / N) V[-k] along `axis`, for the coefficients V of a real FFT."""
    phases = np.pi * np.arange(waves.shape[axis]) / size
    twiddle = along(np.exp(1j * phases).astype(waves.dtype), axis)
    if axis != axes[-1]:
        return twiddle * _reflect(waves, axis)
    # Only half of the last axis is stored; that the field is real gives the other half.
    return twiddle * functools.reduce(_reflect, axes[:-1], waves).conj()


def _dot(factors: list[Array], waves: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, factors, waves))
