"""An observed pattern as the target of a fit."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.fitting import base_target
from jaxfilter.fitting.base_target import STATIC, BaseTarget, Score
from jaxfilter.fitting.response import SmoothResponse, require_samples
from jaxfilter.solvers.base import Solver
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import as_field

_BINS = 64  # rings of the radial spectrum at most, even in the logarithm
_LEAST_MODES = 12  # in a bin, so that its power is more than noise
_POINTS_IN_A_BIN = 5  # eigenvalues at which the model's gain is averaged over a ring


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pattern(BaseTarget):
    """A target for `fit`: the readout looks like an observed pattern.

    With the prepattern that made it, the two are compared cell by cell. With none, the prepattern
    is taken to be white, and the radial amplitude spectra are compared up to scale. The error is
    the share of the observed variation (or spectrum) left unexplained, in norm.

    Attributes:
        observed: a value for each cell, in the tissue's shape.
        prepattern: the input field that made it, or several by the names of their inputs.
        shape_only: whether the observation may have any scale and offset.
        weight: of this target in the loss.
        tolerance: the relative error within which it is met.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> tissue, source = jf.ring(32), np.eye(32)[0]
        >>> seen = jf.analyze(model.with_params(D=4), tissue).apply("c", {"source": source})
        >>> options = dict(readout="c", input="source", free={"D": (0.01, 100)})
        >>> found = jf.fit(model, tissue, jf.Pattern(seen, source), **options)
        >>> print(f"{found.params['D']:.1f}")
        4.0
    """

    observed: ArrayLike
    prepattern: ArrayLike | Mapping[str, ArrayLike] | None = None
    _: dataclasses.KW_ONLY
    shape_only: bool = dataclasses.field(default=False, metadata=STATIC)
    tolerance: float = 0.25


@base_target.prepare.register
def _prepare_pattern(target: Pattern, solver: Solver) -> BaseTarget:
    """Check the fields. Without a prepattern, the target becomes the observed radial spectrum."""
    _ = solver.modes
    observed = np.asarray(as_field(solver.modal.shape, target.observed, "The observed pattern"))
    if not np.ptp(observed):
        raise JaxfilterError("The observed pattern is uniform, so there is nothing to fit.")
    if target.prepattern is None:
        eigenvalues, amplitudes = _radial_spectrum(solver, observed)
        options = {"weight": target.weight, "tolerance": target.tolerance}
        spectrum = _RadialSpectrum(eigenvalues, amplitudes, **options)
        return base_target.checked(spectrum)

    def as_observed(values: ArrayLike) -> Array:
        field = as_field(solver.modal.shape, values, "The prepattern")
        if field.shape != observed.shape:
            raise JaxfilterError(
                f"The prepattern has shape {field.shape}, and the pattern {observed.shape}. "
                "Give one for each."
            )
        return field

    prepattern = (
        {name: as_observed(values) for name, values in target.prepattern.items()}
        if isinstance(target.prepattern, Mapping)
        else as_observed(target.prepattern)
    )
    return base_target.checked(
        dataclasses.replace(target, observed=observed, prepattern=prepattern)
    )


@base_target.wanted.register
def _wanted_pattern(target: Pattern) -> dict:
    return {"correlation": 1.0}


@base_target.score.register
def _score_pattern(target: Pattern, response: SmoothResponse) -> Score:
    """Compare the filter's pattern with the observed one, cell by cell."""
    readout, input = response.channel
    if isinstance(target.prepattern, Mapping):
        fields = dict(target.prepattern)
    elif isinstance(input, str):
        fields = {input: jnp.asarray(target.prepattern)}
    else:
        raise JaxfilterError("A prepattern needs an input that is one name, not a mapping.")
    made, observed = response.filt.apply(readout, fields), jnp.asarray(target.observed)
    variation, aim = made - made.mean(), observed - observed.mean()
    pair = (
        (base_target.best_multiple(variation, aim), aim) if target.shape_only else (made, observed)
    )
    return Score(*base_target.misfit(*pair, aim), {"correlation": _cosine(variation, aim)})


def _cosine(first: Array, second: Array) -> Array:
    return (first * second).sum() / jnp.sqrt((first**2).sum() * (second**2).sum())


def _radial_spectrum(solver: Solver, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bin the modes into rings. Returns eigenvalues that stand for each, and its RMS amplitude."""
    require_samples(solver, "A pattern without its prepattern")
    tissue = Tissue(solver.modal)
    weights = np.asarray(tissue.to_modes(observed - observed.mean())).reshape(-1, tissue.size)
    eigenvalues = tissue.eigenvalues.ravel()
    order = np.argsort(-eigenvalues)[np.count_nonzero(eigenvalues == 0) :]
    if len(order) < 3 * _LEAST_MODES:
        raise JaxfilterError(
            f"A spectrum needs at least {3 * _LEAST_MODES} modes. Use a larger image, or give "
            "the prepattern."
        )
    depth, power = -eigenvalues[order], (np.abs(weights[:, order]) ** 2).mean(axis=0)
    cuts = [0]
    for cut in np.searchsorted(depth, np.geomspace(depth[0], depth[-1], _BINS)):
        if cuts[-1] + _LEAST_MODES <= cut <= len(order) - _LEAST_MODES:
            cuts.append(int(cut))
    shares = (np.arange(_POINTS_IN_A_BIN) + 0.5) / _POINTS_IN_A_BIN
    points = [-np.quantile(ring, shares) for ring in np.split(depth, cuts[1:])]
    return np.array(points), np.sqrt([ring.mean() for ring in np.split(power, cuts[1:])])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _RadialSpectrum(BaseTarget):
    """The prepared form of a `Pattern` without its prepattern."""

    eigenvalues: np.ndarray
    amplitudes: np.ndarray


@base_target.wanted.register
def _wanted_radial_spectrum(target: _RadialSpectrum) -> dict:
    return {"correlation": 1.0}


@base_target.score.register
def _score_radial_spectrum(target: _RadialSpectrum, response: SmoothResponse) -> Score:
    made = jnp.sqrt((response.gain(jnp.asarray(target.eigenvalues)) ** 2).mean(axis=1))
    aim = jnp.asarray(target.amplitudes)
    return Score(
        *base_target.misfit(base_target.best_multiple(made, aim), aim, aim),
        {"correlation": _cosine(made, aim)},
    )
