"""The scalar results that a filter gives its user: its passband, and its fastest-growing mode."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.modes.passband import KINDS
from jaxfilter.runtime.tracing import concrete_value, is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Band:
    r"""The passband of a filter, as `Filter.passband` returns it.

    It holds the modes whose steady gain is at least $1 / \sqrt{2}$ of the peak, in size.

    Attributes:
        peak_gain: the largest size of any mode's gain, in readout per input.
        peak_wavelength: that mode's wavelength, in the tissue's unit; inf if it is uniform.
        edges: the (shortest, longest) wavelength of the band; 0 and inf are open ends. For
            "bandstop" they are those of the band that is stopped.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> band = filt.passband("c", "source")
        >>> print(band.kind, f"{band.peak_gain:.2f}", band.edges[1])
        lowpass 1.00 inf
    """

    _code: Int[Array, ""]
    peak_gain: Float[Array, ""]
    peak_wavelength: Float[Array, ""]
    edges: tuple[Float[Array, ""], Float[Array, ""]]

    @property
    def kind(self) -> str | Array:
        """One of "lowpass", "highpass", "bandpass", "bandstop", "flat" and "undefined".

        While it is traced, it is its index in that list.
        """
        code = concrete_value(self._code)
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
@dataclasses.dataclass(frozen=True, repr=False)
class LeadingMode:
    """The spatial mode that grows fastest or decays slowest, from `Filter.leading_mode`.

    Attributes:
        growth_rate: the real part of its rightmost eigenvalue, in 1/time. On a tissue without
            modes, it is NaN if the search for that eigenvalue cannot be trusted.
        frequency: the size of the imaginary part, in radians per time; 0 unless it oscillates.
        wavelength: in the tissue's unit; inf if it is uniform, and NaN on a tissue without modes.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> print(filt.leading_mode())
        growth rate -1 at wavelength inf (uniform)
    """

    growth_rate: Float[Array, ""]
    frequency: Float[Array, ""]
    wavelength: Float[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self.growth_rate) or np.ndim(self.growth_rate):
            return f"LeadingMode(growth_rate={self.growth_rate}, wavelength={self.wavelength})"
        text = f"growth rate {self.growth_rate:.4g}"
        if not np.isnan(self.wavelength):
            text += f" at wavelength {self.wavelength:.4g}"
            text += " (uniform)" if np.isinf(self.wavelength) else ""
        if self.frequency > 0:
            text += f", oscillating with period {2 * np.pi / float(self.frequency):.4g}"
        return text
