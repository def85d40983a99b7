"""Scalar summaries of a filter: its passband, and its fastest-growing mode."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxfilter.kernels import growth, modal, search
from jaxfilter.kernels.system import System
from jaxfilter.tissue.binding import Spectrum
from jaxfilter.tracing import is_traced, known

KINDS = ("lowpass", "highpass", "bandpass", "bandstop", "flat", "undefined")
HALF_POWER = 0.5**0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Band:
    """The modes whose gain is at least 1 / sqrt(2) of the peak, in size.

    Attributes:
        peak_gain: the largest size of any mode's gain.
        peak_wavelength: that mode's wavelength.
        edges: the (shortest, longest) wavelength of the band; 0 and inf are open ends. For
            "bandstop" they are those of the band that is stopped.
    """

    _code: Int[Array, ""]
    peak_gain: Float[Array, ""]
    peak_wavelength: Float[Array, ""]
    edges: tuple[Float[Array, ""], Float[Array, ""]]

    @property
    def kind(self) -> Any:
        """One of "lowpass", "highpass", "bandpass", "bandstop", "flat" and "undefined".

        While it is traced, it is its index in that list.
        """
        code = known(self._code)
        return self._code if code is None else np.array(KINDS, object)[code]

    def __repr__(self) -> str:
        if is_traced(self.peak_gain) or np.ndim(self.peak_gain):
            return f"Band(kind={self.kind}, peak_gain={self.peak_gain})"
        return (
            f"{self.kind}: peak gain {self.peak_gain:.4g} at wavelength "
            f"{self.peak_wavelength:.4g}, half-power edges {self.edges[0]:.4g} to "
            f"{self.edges[1]:.4g}"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LeadingMode:
    """The mode that grows fastest, or decays slowest.

    Attributes:
        growth_rate: the real part of its rightmost eigenvalue.
        frequency: the size of the imaginary part; 0 unless it oscillates.
        wavelength: inf if it is uniform; NaN on a tissue without modes.
    """

    growth_rate: Float[Array, ""]
    frequency: Float[Array, ""]
    wavelength: Float[Array, ""]


def wavelength(wavenumber: Array, spacing: float | Array) -> Array:
    positive = wavenumber > 0
    return jnp.where(positive, 2 * np.pi * spacing / jnp.where(positive, wavenumber, 1), jnp.inf)


def _longest_among_largest(sizes: Array, k2: Array) -> Array:
    """Modes that differ only by rounding count as equal."""
    top = sizes.max()
    return jnp.where(
        sizes >= top - 8 * jnp.finfo(sizes.dtype).eps * jnp.abs(top), k2, jnp.inf
    ).argmin()


def leading_mode(
    system: System, spectrum: Spectrum, k2: Array | None, spacing: Array
) -> LeadingMode:
    """`k2` has every mode's squared wavenumber. It is needed only without levels."""
    if spectrum.levels is not None:
        root, _, square = search.fastest(system, spectrum.levels)
    else:
        assert k2 is not None
        roots = growth.rightmost(system, spectrum.eigenvalues()).ravel()
        index = _longest_among_largest(roots.real, k2.ravel())
        root, square = roots[index], k2.ravel()[index]
    return LeadingMode(root.real, jnp.abs(root.imag), wavelength(jnp.sqrt(square), spacing))


def peak(system: System, spectrum: Spectrum, k2: Array | None) -> tuple[Array, Array]:
    """The largest size of the gain, and its mode's wavenumber."""
    _, squares, sizes = _samples(system, spectrum, k2, spectrum.levels is not None, False)
    return sizes.max(), jnp.sqrt(squares[_longest_among_largest(sizes, squares)])


def _samples(
    system: System, spectrum: Spectrum, k2: Array | None, searched: bool, with_zeros: bool
) -> tuple[Array, Array, Array]:
    if searched:
        assert spectrum.levels is not None
        values, squares = search.gain_samples(system, spectrum.levels, with_zeros)
        values = values[None]
    else:
        assert k2 is not None
        values, squares = spectrum.eigenvalues().reshape(-1, k2.size), k2.ravel()
    return values[0], squares, jnp.abs(modal.gain(system, values, spectrum.reach)[0])


def passband(system: System, spectrum: Spectrum, k2: Array | None, spacing: Array) -> Band:
    """With a curve, modes are ordered by eigenvalue and the edges lie between them.

    Without one they are ordered by wavelength, and the edges are the outermost modes.
    """
    curve = spectrum.curve
    values, squares, sizes = _samples(system, spectrum, k2, curve is not None, True)
    top = sizes.max()
    place = jnp.sqrt(squares) if curve is None else -values
    passes = sizes >= top * HALF_POWER
    # Several modes, in different directions, may share the longest or the shortest wavelength.
    slack = 1e-6 if curve is None else 0
    low_end = (passes & (place <= place.min() * (1 + slack))).any()
    high_end = (passes & (place >= place.max() * (1 - slack))).any()
    code = jnp.where(
        low_end & high_end,
        jnp.where(passes.all(), KINDS.index("flat"), KINDS.index("bandstop")),
        jnp.where(low_end, 0, jnp.where(high_end, 1, 2)),
    )
    stops = code == KINDS.index("bandstop")
    band = passes != stops
    inner = jnp.stack(
        [jnp.where(band, place, -jnp.inf).max(), jnp.where(band, place, jnp.inf).min()]
    )
    inner = jnp.where(jnp.isfinite(inner), inner, 0)
    closed = jnp.stack([~high_end | stops, ~low_end | stops])
    if curve is not None:
        beyond = [
            jnp.where(place > inner[0], place, jnp.inf).min(),
            jnp.where(place < inner[1], place, -jnp.inf).max(),
        ]
        outer = jnp.where(closed & jnp.isfinite(top), jnp.stack(beyond), inner)
        gain = modal.gain_curve(system, spectrum.reach)
        inner = curve.wavenumber(crossing(gain, -inner, -outer, top * HALF_POWER))
    edges = jnp.where(closed, wavelength(inner, spacing), jnp.array([0, jnp.inf]))
    longest = wavelength(jnp.sqrt(squares[_longest_among_largest(sizes, squares)]), spacing)
    return Band(code.astype(jnp.int32), top, longest, (edges[0], edges[1]))


def crossing(gain: Partial, inner: Array, outer: Array, level: Array) -> Array:
    """The eigenvalues between `inner` and `outer` at which the gain's size is `level`."""

    def excess(gain: Partial, level: Array, values: Array) -> Array:
        return jnp.abs(gain(values)) - level

    fixed = jax.lax.stop_gradient((gain, level))
    side = excess(*fixed, inner) >= 0

    def halve(_: int, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        point, width = loop[0], loop[1] / 2
        return jnp.where((excess(*fixed, point + width) >= 0) == side, point + width, point), width

    root = jax.lax.fori_loop(0, jnp.finfo(inner.dtype).nmant, halve, (inner, outer - inner))[0]
    slope = jax.jvp(lambda v: excess(*fixed, v), (root,), (jnp.ones_like(root),))[1]
    miss = excess(gain, level, root)
    # Zero in value; its derivative moves the crossing as the gain and the level move.
    return root - (miss - jax.lax.stop_gradient(miss)) / jnp.where(slope != 0, slope, jnp.inf)
