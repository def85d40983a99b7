"""`Onset`: a threshold, and what forms past it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.bifurcation.continuation import BifurcationPoint, Branch, OnsetKind
from jaxfilter.bifurcation.critical_wave import CriticalWave
from jaxfilter.bifurcation.normal_form import NormalForm
from jaxfilter.bifurcation.pattern_selection import AmplitudeAnalysis, Coefficients
from jaxfilter.cell.model import Definition, Model
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.guards import checked_readout
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.runtime.precision import runs_in_float64, to_default_precision, to_float64
from jaxfilter.runtime.tracing import concrete_value, is_traced
from jaxfilter.validation.arguments import as_position, finite

_KINDS = np.array([kind.name.lower() for kind in OnsetKind], object)


def _selects_several(index: Any, count: int) -> bool:  # noqa: ANN401
    try:
        return np.arange(count)[index].ndim == 1
    except (IndexError, TypeError, ValueError):
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Onset:
    """The result of `onset`. On a curve, each number and `kind` has an entry for each point.

    Attributes:
        along: the second parameter's values, by its name; empty unless this is a curve.
        parameter: the one that `value` belongs to.
    """

    _point: BifurcationPoint
    _definition: Definition
    along: dict[str, Array]
    parameter: str = dataclasses.field(metadata={"static": True})
    _tissue_model: TissueModel = dataclasses.field(metadata={"static": True})

    def _if_found(self, number: Array) -> Array:
        if (kind := concrete_value(self._point.kind)) is not None and (kind < OnsetKind.NONE).all():
            return (
                number
                if isinstance(number, jax.Array)
                else jnp.asarray(to_default_precision(number))
            )
        return jnp.where(self._point.found, to_default_precision(number), jnp.nan)

    @property
    def value(self) -> Float[Array, "*point"]:
        return self._if_found(self._point.value)

    @property
    def wavelength(self) -> Float[Array, "*point"]:
        """Of the mode that loses stability; inf if it is uniform, or the limit of long waves."""
        return self._if_found(self._point.mode.wavelength)

    @property
    def frequency(self) -> Float[Array, "*point"]:
        """Its angular frequency; 0 unless it oscillates."""
        mode = self._point.mode
        return self._if_found(
            abs(self._point.frequency) * (~mode.is_long_wave_limit).astype(mode.wavelength.dtype)
        )

    @property
    def kind(self) -> str | Array:
        """One of "turing" (a standing pattern), "wave", "hopf" (all cells oscillate in step) and
        "fold" (the uniform state itself gives way).

        Without a threshold it is "none", "unstable" (at the first end) or "lost". While it is
        traced, it is its index among these seven.
        """
        code = concrete_value(self._point.kind)
        return self._point.kind if code is None else _KINDS[code]

    @property
    def model(self) -> Model:
        """At the threshold, and starting from its steady state there."""
        x, totals = np.asarray(self._point.x).tolist(), self._tissue_model.totals
        return self._at_threshold().starting_at(x, totals).model()

    @property
    @runs_in_float64
    def supercritical(self) -> bool | np.ndarray:
        """Whether stripes, the oscillation or an invader grow from nothing, rather than jump."""
        if np.ndim(self._point.kind) != 1 or is_traced(self._point.kind):
            return self._analysis.supercritical
        found = enumerate(np.asarray(self._point.kind) < OnsetKind.NONE)
        return np.array([is_found and self[i].supercritical for i, is_found in found], bool)

    @runs_in_float64
    def amplitude(self, readout: str, value: float) -> float:
        """A in `readout` = its mean + A cos(phase), for stripes or the oscillation at `value`.

        It is 0 before the threshold. A subcritical onset is refused, and a value too far past the
        threshold gets a warning.
        """
        given = self._readout(readout), finite(value, "The value")
        return self._analysis.amplitude(*given)

    @runs_in_float64
    def patterns(self, readout: str, value: float) -> tuple[str, ...]:
        """Those of "stripes", "spots" and "holes" that are stable at `value`, as for `amplitude`.

        Spots are peaks of `readout` on a hexagonal lattice, and holes are dips.
        """
        given = self._readout(readout), finite(value, "The value")
        return self._analysis.patterns(*given)

    @runs_in_float64
    def coefficients(self, readout: str) -> Coefficients:
        """Of the amplitude equations, for amplitudes of `readout`."""
        index = self._readout(readout)
        return self._analysis.coefficients(index)

    def __getitem__(self, index: int) -> "Onset":
        """One point of a curve."""
        if not self.along:
            raise JaxfilterError("This is one threshold, and no curve. Ask for one with along=.")
        if not _selects_several(index, count := len(self._point.kind)):
            index = as_position(index, count, "threshold")
        point, values = jax.tree.map(
            lambda leaf: np.asarray(leaf)[index], (self._point, self.along)
        )
        definition = self._definition.with_params(values)
        return Onset(point, definition, {}, self.parameter, self._tissue_model)

    def _readout(self, name: str) -> int:
        totals = self._tissue_model.totals
        return totals.cell.readouts.index(checked_readout(totals, name))

    def _at_threshold(self) -> Definition:
        kind = self._point.kind
        if is_traced(kind) or is_traced(self._point.value) or np.ndim(kind):
            raise JaxfilterError(
                "This needs one threshold, outside jit, grad and vmap. Of a curve, take onset[i]."
            )
        if kind >= OnsetKind.NONE:
            raise JaxfilterError(f"No threshold was found ({self.kind}). Try another range.")
        return self._definition.with_params({self.parameter: self._point.value})

    @functools.cached_property
    def _analysis(self) -> AmplitudeAnalysis:
        definition, tissue_model = self._at_threshold(), self._tissue_model
        index = definition.cell.parameters.index(self.parameter)
        branch, point = Branch(tissue_model.structure, index, definition.formulas), self._point
        if point.mode.is_long_wave_limit:
            raise JaxfilterError(
                "This onset is at infinite wavelength, where a conserved total coarsens, and no "
                "amplitude equation of one mode holds. Ask on a tissue of finite size, or use "
                "`simulate`."
            )
        wave = CriticalWave(tissue_model.solver, point.mode)
        normal_form = NormalForm(branch, *definition.numbers(), to_float64(point), wave)
        return AmplitudeAnalysis(normal_form, self.parameter)

    def __repr__(self) -> str:
        if is_traced(self._point.value) or np.ndim(self._point.kind):
            beside = "".join(f" along {name}" for name in self.along)
            return f"Onset({np.size(self._point.kind)} thresholds of {self.parameter}{beside})"
        if self._point.kind >= OnsetKind.NONE:
            return f"no threshold of {self.parameter} ({self.kind})"
        text = f"{self.kind} onset at {self.parameter} = {self.value:.7g}"
        if np.isfinite(self.wavelength):
            text += f", wavelength {self.wavelength:.4g}"
        return text + (
            f", period {2 * np.pi / float(self.frequency):.4g}" if self.frequency else ""
        )
