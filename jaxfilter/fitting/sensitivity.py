"""`sensitivity`: which parameters set the wavelength, the peak gain and the stability margin."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.inputs import Input, one_source
from jaxfilter.cell.model import Model
from jaxfilter.filtering.analysis import analyze, at_root
from jaxfilter.filtering.filter import Filter
from jaxfilter.fitting.response import Response, require_span
from jaxfilter.steady.root import Outcome, Root
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import compiled


def sensitivity(
    model: Model, tissue: Tissue, *, readout: str, input: Input, steady: str = "flow"
) -> dict[str, dict[str, float]]:
    """d log(measure) / d log(parameter), for "wavelength", "peak_gain" and "margin".

    Each maps the parameters to their values, largest in size first. The peak is located between
    the modes, as in `fit`; at an end of the spectrum its wavelength does not move. The margin is
    the decay rate of the slowest mode. `steady` is as for `analyze`.
    """
    filt = analyze(model, tissue, steady=steady)
    span = require_span(filt._binding, "A sensitivity")
    source = one_source(model._cell, input)
    filt._with_steady_gain(span, filt._linearized([readout], source)[0])
    shares = {name: weights[0] for name, weights in zip(*source, strict=True)}
    table = np.asarray(_slopes(dataclasses.replace(filt, _throw=False), readout, shares))
    return {
        measure: dict(
            sorted(
                zip(model.params, (row + 0.0).tolist(), strict=True), key=lambda item: -abs(item[1])
            )
        )
        for measure, row in zip(("wavelength", "peak_gain", "margin"), table, strict=True)
    }


@compiled("readout")
def _slopes(filt: Filter, readout: str, input: Input) -> Float[Array, "3 parameter"]:
    model = filt.model
    root = Root(filt._values[: len(model.states)], jnp.int32(Outcome.FOUND))

    def logarithms(factors: Array) -> Array:
        moved = model.with_params(
            {k: v * f for (k, v), f in zip(model.params.items(), factors, strict=True)}
        )
        there = at_root(moved, filt.tissue, root, throw=False)
        response = Response(there, readout, input)
        place, height, _ = response.peak
        return jnp.log(
            jnp.stack([response.wavelength(place), height, -there.leading_mode().growth_rate])
        )

    return jax.jacfwd(logarithms)(jnp.ones(len(model.params)))
