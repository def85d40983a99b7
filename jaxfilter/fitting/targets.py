"""What a fit can aim for. Each target is a pytree, so that new values do not recompile."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.inputs import Input
from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.passband import HALF_POWER
from jaxfilter.fitting.response import Response, require_span
from jaxfilter.tissue.base import require_finite
from jaxfilter.tissue.binding import Binding


class Score(NamedTuple):
    """`residuals` are minimized. `error` is relative, and is compared with the tolerance."""

    residuals: Float[Array, " residual"]
    error: Float[Array, ""]
    achieved: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Goal(abc.ABC):
    weight: float = 1.0
    tolerance: float = 0.01

    def _prepared(self, binding: Binding) -> "Goal":
        """This target, checked against the tissue, with numbers alone as its leaves."""
        positive(self.weight, "A target's weight")
        positive(self.tolerance, "A target's tolerance")
        return self

    @abc.abstractmethod
    def _wanted(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _score(self, response: Response) -> Score: ...


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@functools.lru_cache(maxsize=32)
def _held(binding: Binding, what: str) -> tuple[float, float]:
    """The finest and the longest wavelength."""
    span, turn = require_span(binding, what), 2 * np.pi * binding.modal.spacing
    return turn / float(span.highest), turn / float(span.lowest)


def _require_held(binding: Binding, wavelength: float, what: str) -> None:
    finest, longest = _held(binding, what)
    if not finest * (1 - 1e-6) <= positive(wavelength, what) <= longest * (1 + 1e-6):
        problem = "finer than its finest mode" if wavelength < finest else "longer than the tissue"
        raise JaxfilterError(
            f"{what} of {wavelength:g} is {problem}. This tissue ({binding.modal}) holds "
            f"wavelengths from {finest:.4g} to {longest:.4g}. Choose one of those, or another "
            "size or spacing."
        )


def _relative(logarithms: Array) -> Array:
    return jnp.abs(jnp.expm1(logarithms)).max()


def best_multiple(model: Array, wanted: Array) -> Array:
    return model * (model * wanted).sum() / (model**2).sum()


def misfit(model: Array, wanted: Array, size: Array) -> tuple[Array, Array]:
    """Residuals as shares of the norm of `size`, and their norm."""
    residuals = ((model - wanted) / jnp.sqrt((size**2).sum())).ravel()
    return residuals, jnp.sqrt((residuals**2).sum())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Wavelength(Goal):
    """The gain's true peak lies at this wavelength, in the tissue's unit.

    Like every target it takes a `weight`, and a relative `tolerance` within which it is met.

    Args:
        peak_gain: the size of the gain there.
        sharpness: the peak's wavenumber over the width between its half-power wavenumbers.
    """

    wavelength: float
    _: dataclasses.KW_ONLY
    peak_gain: float | None = None
    sharpness: float | None = None

    def _prepared(self, binding: Binding) -> Goal:
        _require_held(binding, self.wavelength, "A wavelength")
        for name, value in self._wanted().items():
            positive(value, f"The {name}")
        return super()._prepared(binding)

    def _wanted(self) -> dict[str, Any]:
        given = {
            "wavelength": self.wavelength,
            "peak_gain": self.peak_gain,
            "sharpness": self.sharpness,
        }
        return {name: value for name, value in given.items() if value is not None}

    def _score(self, response: Response) -> Score:
        place, height, at_end = response.peak
        achieved = {"wavelength": response.wavelength(place), "peak_gain": height}
        if self.sharpness is not None:
            short, long = response.curve.wavenumber(response.edges[0])
            achieved["sharpness"] = jnp.maximum(
                response.curve.wavenumber(place) / (short - long), 1e-3
            )
        misses = jnp.stack(
            [jnp.log(achieved[name] / value) for name, value in self._wanted().items()]
        )
        # A peak at an end of the spectrum does not move, so the slope at the target shows the way.
        there = response.eigenvalue(jnp.asarray(self.wavelength))
        guide = jnp.where(at_end, jnp.tanh(response.slope(there) * there), 0)
        achieved["wavelength"] = jnp.where(place < 0, achieved["wavelength"], jnp.inf)
        return Score(jnp.append(misses, guide), _relative(misses), achieved)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Passband(Goal):
    """The half-power edges lie at these wavelengths.

    An end that is None (or 0, or inf) is open: `Passband(8)` is a low-pass filter that stops
    waves shorter than 8, and `Passband(None, 8)` a high-pass one that stops longer waves.
    """

    shortest: float | None = None
    longest: float | None = None

    def _prepared(self, binding: Binding) -> Goal:
        short, long = (
            None if edge in (0, np.inf) else edge for edge in (self.shortest, self.longest)
        )
        for edge in (short, long):
            if edge is not None:
                _require_held(binding, edge, "A passband edge")
        if not (short or long) or (short and long and short >= long):
            raise JaxfilterError(
                "A passband needs at least one edge, and the shorter wavelength first."
            )
        return Goal._prepared(dataclasses.replace(self, shortest=short, longest=long), binding)

    def _wanted(self) -> dict[str, Any]:
        return {"shortest": self.shortest or 0.0, "longest": self.longest or np.inf}

    def _score(self, response: Response) -> Score:
        edges, is_open = response.edges
        level, ends = response.peak[1] * HALF_POWER, response.span.eigenvalues[np.array([-1, 0])]
        residuals, errors, lengths = [], [], response.wavelength(edges)
        for side, wanted in enumerate((self.shortest, self.longest)):
            there = ends[side] if wanted is None else response.eigenvalue(jnp.asarray(wanted))
            excess = jnp.log(jnp.abs(response.gain(there)) / level + 1e-9)
            if wanted is None:
                residuals.append(jnp.minimum(excess - 0.01, 0))
                errors.append(jnp.where(is_open[side], 0, 1 - excess))
            else:
                # An open edge does not move, so the gain at the target shows the way.
                miss = jnp.log(lengths[side] / wanted)
                residuals += [miss, jnp.where(is_open[side], excess, 0)]
                errors.append(_relative(miss) + is_open[side])
        short, long = jnp.where(is_open, jnp.array([0, jnp.inf]), lengths)
        return Score(
            jnp.stack(residuals), jnp.stack(errors).max(), {"shortest": short, "longest": long}
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GainCurve(Goal):
    """The signed gain takes these values at these wavelengths (inf is the uniform mode).

    With `shape_only`, any multiple of them will do, negative ones too.
    """

    wavelengths: ArrayLike | Sequence[float]
    gains: ArrayLike | Sequence[float]
    _: dataclasses.KW_ONLY
    shape_only: bool = static(default=False)

    def _prepared(self, binding: Binding) -> Goal:
        wavelengths, gains = (
            np.ravel(self.wavelengths).astype(float),
            np.ravel(self.gains).astype(float),
        )
        require_finite(gains, "The gain curve")
        if wavelengths.shape != gains.shape or not gains.any():
            raise JaxfilterError("Give one gain for each wavelength, not all of them zero.")
        require_span(binding, "A gain curve")
        if (finite := wavelengths[wavelengths != np.inf]).size:
            for wavelength in (finite.min(), finite.max()):
                _require_held(binding, wavelength, "A wavelength")
        return Goal._prepared(
            dataclasses.replace(self, wavelengths=wavelengths, gains=gains), binding
        )

    def _wanted(self) -> dict[str, Any]:
        return {"gains": self.gains}

    def _score(self, response: Response) -> Score:
        gains, wanted = (
            response.gain(response.eigenvalue(jnp.asarray(self.wavelengths))),
            jnp.asarray(self.gains),
        )
        return Score(
            *misfit(best_multiple(gains, wanted) if self.shape_only else gains, wanted, wanted),
            {"gains": gains},
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MaxVariance(Goal):
    """No mode's variance exceeds this, under white noise on `noise` (by default, the input)."""

    variance: float
    _: dataclasses.KW_ONLY
    noise: Sequence[Input] | None = static(default=None)

    def _prepared(self, binding: Binding) -> Goal:
        positive(self.variance, "The variance")
        noise = [self.noise] if isinstance(self.noise, str | dict) else self.noise
        frozen = noise and tuple(n if isinstance(n, str) else _Shares(n) for n in noise)
        return Goal._prepared(dataclasses.replace(self, noise=frozen), binding)

    def _wanted(self) -> dict[str, Any]:
        return {"variance": self.variance}

    def _score(self, response: Response) -> Score:
        variance = response.largest_variance(self.noise)
        excess = jnp.log(variance / self.variance)
        # Aim a little under the cap, so that the result does not end just over it.
        residual = jnp.maximum(excess + self.tolerance / 10, 0)
        return Score(residual[None], jnp.maximum(jnp.expm1(excess), 0), {"variance": variance})


class _Shares(dict):
    """An input's weights, as part of a key for compiled code."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target(Goal):
    """A JAX function of the `Filter` takes this value, a number or an array.

    The error is relative to the value's size, or absolute if the value is zero.
    """

    function: Callable[[Filter], ArrayLike] = dataclasses.field(metadata={"static": True})
    value: ArrayLike | Sequence[float] = 0.0

    def _prepared(self, binding: Binding) -> Goal:
        require_finite(value := np.asarray(self.value, float), "The target's value")
        return Goal._prepared(dataclasses.replace(self, value=value), binding)

    def _wanted(self) -> dict[str, Any]:
        return {"value": self.value}

    def _score(self, response: Response) -> Score:
        value, wanted = jnp.asarray(self.function(response.filt)), jnp.asarray(self.value)
        if wanted.shape not in ((), value.shape) or value.dtype.kind != "f":
            raise JaxfilterError(
                f"The target's function must give real numbers of shape {wanted.shape}, not "
                f"{value.dtype}{value.shape}."
            )
        wanted = jnp.broadcast_to(wanted, value.shape)
        return Score(*misfit(value, wanted, jnp.where(wanted.any(), wanted, 1)), {"value": value})
