"""The targets of a fit. Each has a class, and registers `prepare`, `wanted` and `score` for it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.cell.inputs import Noise
from jaxfilter.cell.molecular_noise import Molecular
from jaxfilter.errors import JaxfilterError, short_repr
from jaxfilter.filtering.filter import Filter
from jaxfilter.fitting import base_target
from jaxfilter.fitting.base_target import STATIC, BaseTarget, Score, checked
from jaxfilter.fitting.response import SmoothResponse, require_samples
from jaxfilter.modes.passband import HALF_POWER
from jaxfilter.solvers.base import Solver
from jaxfilter.validation.arguments import as_flag, as_numbers, finite, positive, require_finite

_AIM_WEIGHT, _AIM_TOLERANCE = 0.15, 0.1  # of the prominence of a peak, beside its wavelength


@functools.lru_cache(maxsize=32)
def _wavelength_range(solver: Solver, what: str) -> tuple[float, float]:
    """Return the finest and the longest wavelength that the tissue holds."""
    sampled_spectrum, turn = require_samples(solver, what), 2 * np.pi * solver.modal.spacing
    return turn / float(sampled_spectrum.highest), turn / float(sampled_spectrum.lowest)


def _require_in_range(solver: Solver, wavelength: float, what: str) -> None:
    """Raise an error unless the tissue holds this wavelength."""
    finest, longest = _wavelength_range(solver, what)
    # The slack admits a wavelength at the very end of the range, despite rounding.
    if not finest * (1 - 1e-6) <= positive(wavelength, what) <= longest * (1 + 1e-6):
        problem = "finer than its finest mode" if wavelength < finest else "longer than the tissue"
        raise JaxfilterError(
            f"{what} of {wavelength:g} is {problem}. This tissue ({solver.modal}) holds "
            f"wavelengths from {finest:.4g} to {longest:.4g}. Choose one of those, or another "
            "size or spacing."
        )


def _relative(logarithms: Array) -> Array:
    """Convert logarithmic misses to the largest relative error."""
    return jnp.abs(jnp.expm1(logarithms)).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Wavelength(BaseTarget):
    """A target for `fit`: the gain peaks at this wavelength.

    The peak is located between the tissue's modes too. Among the parameters that put it there, a
    fit prefers those whose peak is at least as prominent as the model's own. The outcome has
    `variance_share`, the part of a pattern's variance within an octave of the peak, and
    `prominence`, the peak over the gain at twice its wavelength.

    Attributes:
        wavelength: of the peak, in the tissue's unit.
        peak_gain: if given, the size of the gain there.
        sharpness: if given, the quality factor: the peak's wavenumber over the width between its
            half-power wavenumbers.
        weight: of this target in the loss.
        tolerance: the relative error within which it is met.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> tissue, free = jf.ring(32), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
        >>> found = jf.fit(model, tissue, jf.Wavelength(16), readout="sox9", input="u", free=free)
        >>> print(f"{found.outcomes[0].achieved['wavelength']:.0f}")
        16
    """

    wavelength: float
    _: dataclasses.KW_ONLY
    peak_gain: float | None = None
    sharpness: float | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PreparedWavelength(Wavelength):
    """A `Wavelength` with soft aims for its peak. They are 0 until the targets are met."""

    least_share: float = 0.0
    least_prominence: float = 0.0
    least_gain: float = 0.0

    @property
    def aims(self) -> dict[str, Any]:
        """The aims, by the names that the achieved values have."""
        return {
            "variance_share": self.least_share,
            "prominence": self.least_prominence,
            "peak_gain": self.least_gain,
        }


@base_target.prepare.register
def _prepare_wavelength(target: Wavelength, solver: Solver) -> BaseTarget:
    _require_in_range(solver, target.wavelength, "A wavelength")
    for name, value in base_target.wanted(target).items():
        positive(value, f"The {name}")
    return checked(PreparedWavelength(**vars(target)))


@base_target.wanted.register
def _wanted_wavelength(target: Wavelength) -> dict:
    given = {name: getattr(target, name) for name in ("wavelength", "peak_gain", "sharpness")}
    return {name: value for name, value in given.items() if value is not None}


@base_target.score.register
def _score_wavelength(target: PreparedWavelength, response: SmoothResponse) -> Score:
    """Return the logarithmic misses of the peak, and its shortfalls from the soft aims."""
    place, height, at_end = response.peak
    achieved = {"wavelength": response.wavelength(place), "peak_gain": height}
    if target.sharpness is not None:
        short, long = response.curve.wavenumber(response.edges[0])
        achieved["sharpness"] = jnp.maximum(response.curve.wavenumber(place) / (short - long), 1e-3)
    misses = jnp.stack(
        [jnp.log(achieved[name] / value) for name, value in base_target.wanted(target).items()]
    )
    # A peak at an end of the spectrum does not move, so the slope at the target shows the way.
    there = response.eigenvalue(jnp.asarray(target.wavelength))
    guide = jnp.where(at_end, jnp.tanh(response.slope(there) * there), 0)
    achieved["wavelength"] = jnp.where(place < 0, achieved["wavelength"], jnp.inf)
    achieved["variance_share"], achieved["prominence"] = response.prominence(
        jnp.asarray(target.least_share > 0)
    )
    reached = jnp.stack([achieved[name] for name in target.aims])
    aims = jnp.stack(list(target.aims.values()))
    # The small term keeps the logarithm finite where nothing is reached.
    ratios = jnp.where(aims > 0, aims, 1) / jnp.where(aims > 0, reached + 1e-9 * aims, 1)
    shortfalls = jnp.maximum(jnp.log(ratios), 0)
    error = jnp.maximum(_relative(misses), shortfalls.max() * target.tolerance / _AIM_TOLERANCE)
    return Score(jnp.r_[misses, guide, _AIM_WEIGHT * shortfalls], error, achieved)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Passband(BaseTarget):
    """A target for `fit`: the half-power edges of the gain lie at these wavelengths.

    An end that is None (or 0, or inf) is open: `Passband(8)` is a low-pass filter that stops waves
    shorter than 8, and `Passband(None, 8)` a high-pass one that stops longer waves.

    Attributes:
        shortest: the short edge, in the tissue's unit.
        longest: the long edge.
        weight: of this target in the loss.
        tolerance: the relative error within which it is met.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> options = dict(readout="c", input="source", free={"D": (0.01, 100)})
        >>> found = jf.fit(model, jf.ring(32), jf.Passband(shortest=4), **options)
        >>> print(f"{found.params['D']:.2f}")  # (sqrt(2) - 1) / 2
        0.21
    """

    shortest: float | None = None
    longest: float | None = None


def _is_open(edge: float | None) -> bool:
    return edge is None or as_numbers(edge, "A passband edge").tolist() in (0, np.inf)


@base_target.prepare.register
def _prepare_passband(target: Passband, solver: Solver) -> BaseTarget:
    short, long = (None if _is_open(edge) else edge for edge in (target.shortest, target.longest))
    for edge in (short, long):
        if edge is not None:
            _require_in_range(solver, edge, "A passband edge")
    if not (short or long) or (short and long and short >= long):
        raise JaxfilterError(
            "A passband needs at least one edge, and the shorter wavelength first."
        )
    return checked(dataclasses.replace(target, shortest=short, longest=long))


@base_target.wanted.register
def _wanted_passband(target: Passband) -> dict:
    return {"shortest": target.shortest or 0.0, "longest": target.longest or np.inf}


@base_target.score.register
def _score_passband(target: Passband, response: SmoothResponse) -> Score:
    """Return the logarithmic miss of each edge, or how far an end is from being open."""
    edges, is_open = response.edges
    level = response.peak[1] * HALF_POWER
    ends = response.sampled_spectrum.eigenvalues[np.array([-1, 0])]
    residuals, errors, lengths = [], [], response.wavelength(edges)
    for side, aim in enumerate((target.shortest, target.longest)):
        there = ends[side] if aim is None else response.eigenvalue(jnp.asarray(aim))
        excess = jnp.log(jnp.abs(response.gain(there)) / level + 1e-9)
        if aim is None:
            residuals.append(jnp.minimum(excess - 0.01, 0))
            errors.append(jnp.where(is_open[side], 0, 1 - excess))
        else:
            # An open edge does not move, so the gain at the target shows the way.
            miss = jnp.log(lengths[side] / aim)
            residuals += [miss, jnp.where(is_open[side], excess, 0)]
            errors.append(_relative(miss) + is_open[side])
    short, long = jnp.where(is_open, jnp.array([0, jnp.inf]), lengths)
    achieved = {"shortest": short, "longest": long}
    return Score(jnp.stack(residuals), jnp.stack(errors).max(), achieved)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GainCurve(BaseTarget):
    """A target for `fit`: the signed steady gain takes these values at these wavelengths.

    The error is the norm of the misfit over that of the gains.

    Attributes:
        wavelengths: a list, in the tissue's unit; inf is the uniform mode.
        gains: one for each wavelength, in readout per input.
        shape_only: whether any multiple of the gains will do, negative ones too.
        weight: of this target in the loss.
        tolerance: the relative error within which it is met.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> options = dict(readout="c", input="source", free={"D": (0.01, 100)})
        >>> found = jf.fit(model, jf.ring(32), jf.GainCurve([4], [0.2]), **options)
        >>> print(f"{found.params['D']:.1f}")  # the gain there is 1 / (1 + 2 D)
        2.0
    """

    wavelengths: ArrayLike | Sequence[float]
    gains: ArrayLike | Sequence[float]
    _: dataclasses.KW_ONLY
    shape_only: bool = dataclasses.field(default=False, metadata=STATIC)


@base_target.prepare.register
def _prepare_gain_curve(target: GainCurve, solver: Solver) -> BaseTarget:
    wavelengths, gains = (
        np.ravel(as_numbers(target.wavelengths, "The wavelengths")).astype(float),
        np.ravel(as_numbers(target.gains, "The gains")).astype(float),
    )
    require_finite(gains, "The gain curve")
    as_flag(target.shape_only, "shape_only")
    if wavelengths.shape != gains.shape or not gains.any():
        raise JaxfilterError("Give one gain for each wavelength, not all of them zero.")
    require_samples(solver, "A gain curve")
    if (finite := wavelengths[wavelengths != np.inf]).size:
        for wavelength in (finite.min(), finite.max()):
            _require_in_range(solver, wavelength, "A wavelength")
    return checked(dataclasses.replace(target, wavelengths=wavelengths, gains=gains))


@base_target.wanted.register
def _wanted_gain_curve(target: GainCurve) -> dict:
    return {"gains": target.gains}


@base_target.score.register
def _score_gain_curve(target: GainCurve, response: SmoothResponse) -> Score:
    gains, aim = (
        response.gain(response.eigenvalue(jnp.asarray(target.wavelengths))),
        jnp.asarray(target.gains),
    )
    fitted = base_target.best_multiple(gains, aim) if target.shape_only else gains
    return Score(*base_target.misfit(fitted, aim, aim), {"gains": gains})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MaxVariance(BaseTarget):
    """A target for `fit`: no mode's variance under unit white noise exceeds a cap.

    Attributes:
        variance: the cap, in the readout's unit squared.
        noise: the noise inputs, as for `Filter.variance`; by default, the fit's input.
        weight: of this target in the loss.
        tolerance: the relative excess within which it is met.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> options = dict(readout="c", input="source", free={"decay": (0.1, 100)})
        >>> found = jf.fit(model, jf.ring(32), jf.MaxVariance(0.1), **options)
        >>> print(found.params["decay"] > 4.9)  # the largest variance is 1 / (2 decay)
        True
    """

    variance: float
    _: dataclasses.KW_ONLY
    noise: Sequence[Noise] | None = dataclasses.field(default=None, metadata=STATIC)


@base_target.prepare.register
def _prepare_max_variance(target: MaxVariance, solver: Solver) -> BaseTarget:
    positive(target.variance, "The variance")
    noise = [target.noise] if isinstance(target.noise, str | Mapping | Molecular) else target.noise
    if noise is not None and not (
        isinstance(noise, Sequence) and all(isinstance(n, str | Mapping | Molecular) for n in noise)
    ):
        raise JaxfilterError(f"The noise must be a list of inputs, not {short_repr(noise)}.")
    frozen = noise and tuple(_HashableWeights.of(n) if isinstance(n, Mapping) else n for n in noise)
    return checked(dataclasses.replace(target, noise=frozen))


@base_target.wanted.register
def _wanted_max_variance(target: MaxVariance) -> dict:
    return {"variance": target.variance}


@base_target.score.register
def _score_max_variance(target: MaxVariance, response: SmoothResponse) -> Score:
    variance = response.largest_variance(target.noise)
    excess = jnp.log(variance / target.variance)
    # Aim a little under the cap, so that the result does not end just over it.
    residual = jnp.maximum(excess + target.tolerance / 10, 0)
    return Score(residual[None], jnp.maximum(jnp.expm1(excess), 0), {"variance": variance})


class _HashableWeights(dict):
    """An input's weights, as part of a key for compiled code."""

    @staticmethod
    def of(weights: Mapping) -> "_HashableWeights":
        checked = {k: finite(w, f"The weight of the input {k}") for k, w in weights.items()}
        return _HashableWeights(checked)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target(BaseTarget):
    """A target for `fit`: a function of your own takes this value.

    Attributes:
        function: a JAX function from a `Filter` to a real number or array.
        value: what it should give: a number, or an array of that shape.
        weight: of this target in the loss.
        tolerance: the error within which it is met, relative to the value's size, or absolute if
            the value is zero.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> level = jf.Target(lambda filt: filt.steady_state["c"], 3.0)
        >>> found = jf.fit(model, jf.ring(32), level, free={"source": (0.1, 10)})
        >>> print(f"{found.params['source']:.1f}")
        3.0
    """

    function: Callable[[Filter], ArrayLike] = dataclasses.field(metadata=STATIC)
    value: ArrayLike | Sequence[float] = 0.0


@base_target.prepare.register
def _prepare_target(target: Target, solver: Solver) -> BaseTarget:
    if not callable(target.function):
        raise JaxfilterError(
            f"A Target takes a function of the filter first, not {short_repr(target.function)}."
        )
    value = np.asarray(as_numbers(target.value, "The target's value"), float)
    require_finite(value, "The target's value")
    return checked(dataclasses.replace(target, value=value))


@base_target.wanted.register
def _wanted_target(target: Target) -> dict:
    return {"value": target.value}


@base_target.score.register
def _score_target(target: Target, response: SmoothResponse) -> Score:
    value, aim = jnp.asarray(target.function(response.filt)), jnp.asarray(target.value)
    if aim.shape not in ((), value.shape) or value.dtype.kind != "f":
        raise JaxfilterError(
            f"The target's function must give real numbers of shape {aim.shape}, not "
            f"{value.dtype}{value.shape}."
        )
    aim = jnp.broadcast_to(aim, value.shape)
    return Score(*base_target.misfit(value, aim, jnp.where(aim.any(), aim, 1)), {"value": value})
