"""The criterion of a screen: whether a linearized network does what is wanted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter.cell.inputs import Sources, input_name
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.filtering import responses
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.status import Status, is_linearized
from jaxfilter.modes import passband
from jaxfilter.screening.kinetics import Kinetics, shared_cell
from jaxfilter.sweeping.measures import cell_is_stable
from jaxfilter.validation.arguments import positive

Wanted = str | Callable[[Filter], ArrayLike]
_ANY = "any"


class Verdict(NamedTuple):
    """Whether a steady state is a hit, and whether that could be decided."""

    is_hit: Bool[Array, ""]
    decided: Bool[Array, ""]


class Criterion(NamedTuple):
    """What a screen looks for. Its fields are recorded in a store, so their names are fixed."""

    wanted: Wanted
    readouts: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    peak_ratio: float = 1.0

    def verdict(self, linear: LinearTissue) -> Verdict:
        """Judge one steady state. A hit must be stable in the uniform mode too."""
        status = linear.state.status
        if callable(self.wanted):
            answer = jnp.asarray(self.wanted(Filter(linear, False)))
            if answer.shape or answer.dtype != bool:
                raise JaxfilterError(
                    "The wanted function must return one true-or-false value, as in lambda filt: "
                    f'filt.gain("A", "A")[1] > 10; it gave {answer.dtype} of shape {answer.shape}.'
                )
        elif self.wanted == "turing":
            answer = status == int(Status.UNSTABLE)
        else:
            answer = self._has_band(linear)
        return Verdict(answer & cell_is_stable(linear), is_linearized(status))

    def _has_band(self, linear: LinearTissue) -> Array:
        """Return whether any pair of a readout and an input has the wanted kind of passband."""
        spectrum, kind = linear.spectrum, passband.KINDS.index(str(self.wanted))
        each = tuple(map(tuple, jnp.eye(len(self.inputs))))
        channel = linear.channel(self.readouts, Sources(self.inputs, each))
        whole = channel.system

        def between(readout: Array, source: Array) -> Array:
            system = whole.between(readout, source)
            band = responses.passband(channel._replace(system=system), spectrum)
            zero = jnp.zeros((system.spectra, 1))
            uniform = system.transfer_function(zero, spectrum.scales.radius)
            # A ratio of 1 asks nothing, and rounding must not fail a peak at the uniform mode.
            least = self.peak_ratio * jnp.abs(uniform[0, 0]) * (self.peak_ratio != 1)
            return (band.kind == kind) & (band.peak_gain >= least) & (band.peak_gain > 0)

        pairs = jnp.array(list(np.ndindex(len(self.readouts), len(self.inputs))))
        return jax.lax.map(lambda pair: between(*pair), pairs).any()


def as_criterion(
    kinetics: Kinetics, wanted: Wanted, readout: str | None, input: str | None, peak_ratio: float
) -> Criterion:
    """Check the arguments of `screen` that say what is wanted."""
    peak_ratio = positive(peak_ratio, "The peak ratio")
    if not callable(wanted):
        wanted = match_name(wanted, ("turing", *passband.KINDS[:-1]), "wanted behaviour")
    if callable(wanted) or wanted == "turing":
        if readout is not None or input is not None or peak_ratio != 1:
            raise JaxfilterError(
                "readout=, input= and peak_ratio= are for a kind of passband. Leave them out."
            )
        return Criterion(wanted)
    nodes = tuple(kinetics.names)
    readout = match_name(nodes[0] if readout is None else readout, (*nodes, _ANY), "readout")
    if not (isinstance(input, str) and input == _ANY):
        input = input_name(shared_cell(kinetics), nodes[0] if input is None else input)
    readouts, inputs = (nodes if name == _ANY else (name,) for name in (readout, input))
    return Criterion(wanted, readouts, inputs, peak_ratio)
