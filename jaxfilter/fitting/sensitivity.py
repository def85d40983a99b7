"""`sensitivity`: which parameters set the wavelength, the peak gain and the stability margin."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.inputs import Input, one_source
from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.analysis import analyze
from jaxfilter.filtering.filter import guard_of
from jaxfilter.filtering.linear_tissue import LinearTissue, TissueModel
from jaxfilter.fitting.response import SmoothResponse, require_samples
from jaxfilter.runtime.precision import runs_in_float64
from jaxfilter.runtime.tracing import compiled
from jaxfilter.solvers.spectrum_samples import SpectrumSamples
from jaxfilter.steady.root import Root, RootOutcome
from jaxfilter.tissue.tissue import Tissue


@runs_in_float64
def sensitivity(
    model: Model, tissue: Tissue, *, readout: str, input: Input, steady: str = "flow"
) -> dict[str, dict[str, float]]:
    r"""Compute how strongly each parameter sets the wavelength, the peak gain and the stability.

    Each number is the logarithmic derivative of a measure $m$ by a parameter $p$,

    $$
    d \ln m / d \ln p
    $$

    The gain's peak is located between the modes, as in `fit`. At an end of the spectrum its
    wavelength does not move.

    Args:
        model: the cell. Its homogeneous steady state must be stable.
        tissue: how the cells are joined. Its gain must depend on one wavelength, as on a lattice.
        readout: the name of the state or readout.
        input: the input whose gain is meant, as for `Filter.gain`.
        steady: which steady state, "flow" or "nearest", as for `analyze`.

    Returns:
        For each of "wavelength", "peak_gain" and "margin" (the decay rate of the slowest mode), a
        mapping from the parameters to their sensitivities, largest in size first. A parameter at 0
        has 0.

    Raises:
        UnstableError: if some mode does not decay.
        JaxfilterError: if the gain is zero, or the equations have no second derivative at the
            steady state.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> table = jf.sensitivity(model, jf.ring(32), readout="c", input="source")
        >>> print(f"{table['peak_gain']['decay']:.2f} {table['margin']['decay']:.2f}")
        -1.00 1.00
    """
    guard = guard_of(analyze(model, tissue, steady=steady))
    sampled_spectrum = require_samples(guard.linear.solver, "A sensitivity")
    source = one_source(guard.linear.definition.cell, input)
    linear = guard.require_conservation(guard.linear, guard.channel([readout], source))
    shares = {name: weights[0] for name, weights in zip(*source, strict=True)}
    varied = tuple(name for name, value in model.params.items() if value)  # 0 has no logarithm
    table = np.zeros((3, len(model.params)))
    if varied:
        table[:, np.isin([*model.params], varied)] = _log_sensitivities(
            linear.tissue_model, linear, sampled_spectrum, readout, shares, varied
        )
    if not np.isfinite(table).all():
        raise JaxfilterError(
            f"There is no finite sensitivity: the gain to {readout} is zero, or the equations have "
            "no second derivative at the steady state. Choose another input, or add a small basal "
            "term."
        )
    results = {}
    for measure, row in zip(("wavelength", "peak_gain", "margin"), table + 0.0, strict=True):
        pairs = zip(model.params, row.tolist(), strict=True)
        results[measure] = dict(sorted(pairs, key=lambda item: -abs(item[1])))
    return results


@compiled("tissue_model", "readout", "varied")
def _log_sensitivities(
    tissue_model: TissueModel,
    linear: LinearTissue,
    sampled_spectrum: SpectrumSamples,
    readout: str,
    input: Input,
    varied: tuple[str, ...],
) -> Float[Array, "3 parameter"]:
    """Differentiate the three measures' logarithms by those of the `varied` parameters."""
    params, states = linear.definition.params, len(linear.definition.start)
    root = Root(linear.state.values[:states], jnp.int32(RootOutcome.FOUND))

    def logarithms(factors: Array) -> Array:
        moved = {k: params[k] * factor for k, factor in zip(varied, factors, strict=True)}
        there = tissue_model.linearize(linear.definition.with_params(moved), root)
        response = SmoothResponse(there, sampled_spectrum, readout, input)
        place, height, _ = response.peak
        margin = -response.filt.leading_mode().growth_rate
        return jnp.log(jnp.stack([response.wavelength(place), height, margin]))

    return jax.jacfwd(logarithms)(jnp.ones(len(varied)))
