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
    """A threshold of instability and what forms past it, as `onset` returns it.

    On a curve of thresholds, each number and `kind` has an entry for each point, and `onset[i]` is
    one point.

    Attributes:
        along: the second parameter's values, by its name; empty unless this is a curve.
        parameter: the name of the parameter that `value` belongs to.

    Examples:
        >>> import jaxfilter as jf
        >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
        >>> found = jf.onset(model, medium, "b", (2, 4))
        >>> print(found.parameter, f"{found.wavelength:.2f}", found.supercritical)
        b 7.23 True
    """

    _point: BifurcationPoint
    _definition: Definition
    along: dict[str, Array]
    parameter: str = dataclasses.field(metadata={"static": True})
    _tissue_model: TissueModel = dataclasses.field(metadata={"static": True})

    def _if_found(self, number: Array) -> Array:
        """Return the number in the default precision, with NaN where there is no threshold."""
        if (kind := concrete_value(self._point.kind)) is not None and (kind < OnsetKind.NONE).all():
            is_on_device = isinstance(number, jax.Array)
            return number if is_on_device else jnp.asarray(to_default_precision(number))
        return jnp.where(self._point.found, to_default_precision(number), jnp.nan)

    @property
    def value(self) -> Float[Array, "*point"]:
        """The parameter's value at the threshold; NaN if none was found."""
        return self._if_found(self._point.value)

    @property
    def wavelength(self) -> Float[Array, "*point"]:
        """The wavelength of the mode that loses stability, in the tissue's unit.

        It is inf if that mode is uniform, or the limit of ever longer waves.
        """
        return self._if_found(self._point.mode.wavelength)

    @property
    def frequency(self) -> Float[Array, "*point"]:
        """That mode's angular frequency, in radians per unit of time; 0 unless it oscillates."""
        mode = self._point.mode
        return self._if_found(
            abs(self._point.frequency) * (~mode.is_long_wave_limit).astype(mode.wavelength.dtype)
        )

    @property
    def kind(self) -> str | Array:
        """The kind of bifurcation, as a word.

        It is "turing" (a standing pattern), "wave", "hopf" (all cells oscillate in step) or "fold"
        (the uniform state itself gives way). Without a threshold it is "none", "unstable" (at the
        first end) or "lost". While it is traced, it is its index among these seven.
        """
        code = concrete_value(self._point.kind)
        return self._point.kind if code is None else _KINDS[code]

    @property
    def model(self) -> Model:
        """The `Model` with its parameter at the threshold, starting from its steady state there."""
        x, totals = np.asarray(self._point.x).tolist(), self._tissue_model.totals
        return self._at_threshold().starting_at(x, totals).model()

    @property
    @runs_in_float64
    def supercritical(self) -> bool | np.ndarray:
        """Whether the new state grows from nothing past the threshold, rather than jumps.

        The new state is stripes, an oscillation, or an invading species.
        """
        if np.ndim(self._point.kind) != 1 or is_traced(self._point.kind):
            return self._analysis.supercritical
        found = enumerate(np.asarray(self._point.kind) < OnsetKind.NONE)
        return np.array([is_found and self[i].supercritical for i, is_found in found], bool)

    @runs_in_float64
    def amplitude(self, readout: str, value: float) -> float:
        r"""Predict the amplitude of the stripes or the oscillation near the threshold.

        It is $a$ in $y = \bar{y} + a \cos(phase)$, from the amplitude equation (see
        `Coefficients`). A value too far past the threshold gets a warning.

        Args:
            readout: the name of a state or readout.
            value: of the parameter.

        Returns:
            The amplitude, in the readout's unit; 0 before the threshold.

        Raises:
            JaxfilterError: if the onset is subcritical, or this is not one threshold that was
                found.

        Examples:
            >>> import jaxfilter as jf
            >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
            >>> found = jf.onset(model, medium, "b", (2, 4))
            >>> near, far = (found.amplitude("u", float(found.value) + d) for d in (0.001, 0.004))
            >>> print(f"{far / near:.2f}")  # it grows as the square root of the distance
            2.00
        """
        given = self._readout(readout), finite(value, "The value")
        return self._analysis.amplitude(*given)

    @runs_in_float64
    def patterns(self, readout: str, value: float) -> tuple[str, ...]:
        """Predict which patterns are stable near a Turing threshold, by the amplitude equations.

        Spots are peaks of the readout on a hexagonal lattice, and holes are dips. A value too far
        past the threshold gets a warning.

        Args:
            readout: the name of a state or readout.
            value: of the parameter.

        Returns:
            Those of "stripes", "spots" and "holes" that are stable there; none if only the uniform
            state is.

        Raises:
            JaxfilterError: if the onset is not a supercritical Turing one, the readout takes no
                part in it, or the tissue is neither a row nor a flat sheet.

        Examples:
            >>> import jaxfilter as jf
            >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
            >>> found = jf.onset(model, medium, "b", (2, 4))
            >>> print(found.patterns("u", float(found.value) + 0.001))
            ('spots',)
        """
        given = self._readout(readout), finite(value, "The value")
        return self._analysis.patterns(*given)

    @runs_in_float64
    def coefficients(self, readout: str) -> Coefficients:
        """Compute the coefficients of the amplitude equations at the threshold.

        Args:
            readout: the name of the state or readout whose amplitudes the equations are for.

        Returns:
            The `Coefficients`, whose docstring has the equations.

        Raises:
            JaxfilterError: if the readout takes no part in the pattern, the rates have no third
                derivative, or this is not one threshold that was found.

        Examples:
            >>> import jaxfilter as jf
            >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
            >>> found = jf.onset(model, medium, "b", (2, 4))
            >>> print(found.coefficients("u").cubic > 0)  # so stripes saturate
            True
        """
        index = self._readout(readout)
        return self._analysis.coefficients(index)

    def __getitem__(self, index: int) -> "Onset":
        """Take one point of a curve of thresholds.

        Args:
            index: its position along the second parameter.

        Returns:
            The `Onset` there.
        """
        if not self.along:
            raise JaxfilterError("This is one threshold, and no curve. Ask for one with along=.")
        if not _selects_several(index, count := len(self._point.kind)):
            index = as_position(index, count, "threshold")
        point, values = jax.tree.map(lambda x: np.asarray(x)[index], (self._point, self.along))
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
        """The weakly nonlinear analysis at this threshold, made when first needed."""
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
        period = f", period {2 * np.pi / float(self.frequency):.4g}" if self.frequency else ""
        return text + period
