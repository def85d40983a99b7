"""What the amplitude equations predict near a threshold: amplitudes, and stripes or spots.

Where they do not hold, there is a warning or an error.
"""

from typing import NamedTuple

import numpy as np

from jaxfilter.bifurcation.continuation import OnsetKind
from jaxfilter.bifurcation.normal_form import AmplitudeEquation, NormalForm
from jaxfilter.errors import JaxfilterError, warn

# of the largest valid amplitude: a smaller jump still counts as supercritical
_NEGLIGIBLE_JUMP = 0.1
_ABSENT = 1e-6  # of a state's usual size, below which that species is absent
_FEW_WAVELENGTHS = 1.25  # too few to be modulated
# by which the cubic term may change an invader's amplitude, without a warning
_MAX_CUBIC_SHARE = 0.05
_MAX_NONLINEARITY = 0.5  # the second-order field over the first, at which the expansion fails
# the true growth rate's relative departure from its tangent, without a warning
_MAX_BENDING = 0.25


class Coefficients(NamedTuple):
    r"""The coefficients of the amplitude equations, as `Onset.coefficients` returns them.

    For the amplitudes $a$, $b$ and $c$ of a readout in three waves at 120 degrees, with $μ$ the
    parameter less its threshold,

    $$
    da/dt = growth \cdot μ a + quadratic \cdot b c - cubic \cdot a^3 - cross \cdot (b^2 + c^2) a
    $$

    Where the tissue has room for one mode only, the quadratic term is in $a^2$.

    Attributes:
        growth: the slope of the growth rate by the parameter, in 1/time per unit of the parameter.
        cubic: how a wave saturates itself, in 1/time per readout squared. It is positive if stripes
            are supercritical.
        quadratic: how two waves drive the third, in 1/time per readout. Its sign tells spots from
            holes.
        cross: how the other waves saturate it, in the unit of `cubic`; NaN where there is one mode.
        lyapunov: an oscillation's first Lyapunov coefficient, for an eigenvector of length 1; NaN
            if nothing oscillates.

    Examples:
        >>> import jaxfilter as jf
        >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
        >>> found = jf.onset(model, medium, "b", (2, 4))
        >>> print(f"{found.coefficients('u').growth:.3f}")  # 1 / ((1 + a / sqrt(D)) (1 - 1 / D))
        0.664
    """

    growth: float
    cubic: float
    quadratic: float
    cross: float
    lyapunov: float

    def __repr__(self) -> str:
        return ", ".join(f"{k} = {v:.6g}" for k, v in self._asdict().items() if not np.isnan(v))


def _upper_root(growth: float, quadratic: float, cubic: float) -> float:
    """Return the largest steady amplitude of an amplitude equation; 0 if there is none."""
    square = quadratic**2 + 4 * cubic * growth
    return (abs(quadratic) + square**0.5) / (2 * cubic) if square >= 0 else 0.0


class AmplitudeAnalysis(NamedTuple):
    """Computes an `Onset`'s `supercritical`, `amplitude`, `coefficients` and `patterns`."""

    normal_form: NormalForm
    parameter: str

    @property
    def _kind(self) -> OnsetKind:
        return OnsetKind(int(self.normal_form.point.kind))

    def _share_of_validity(self, terms: AmplitudeEquation, amplitude: float) -> float:
        """Return an amplitude as a share of the largest one at which the expansion holds."""
        rate = abs(terms.cubic) * amplitude**2
        return max(
            amplitude * terms.nonlinearity / _MAX_NONLINEARITY,
            (2 * rate / self.normal_form.gap) ** 0.5,
        )

    @property
    def _side_of_invasion(self) -> int:
        """The sign of the amplitudes that keep an absent species from turning negative.

        It is 0 unless the bifurcation is transcritical.
        """
        normal_form, point = self.normal_form, self.normal_form.point
        if normal_form.oscillates or point.turns or not normal_form.ranked_shapes[0].quadratic:
            return 0
        shares = (normal_form.linear.back @ normal_form.right).real
        # Entries of the eigenvector and of the shape under 1e-9 of the largest are only rounding.
        moves = (
            np.abs(normal_form.linear.back)
            @ (np.abs(normal_form.right) > 1e-9 * np.abs(normal_form.right).max())
            > 0
        )
        absent = moves & (np.abs(point.x) <= _ABSENT * point.scale)
        shape = normal_form.ranked_shapes[0].shape.real
        signs = np.outer(np.sign(shares[absent]), np.sign(shape[np.abs(shape) > 1e-9]))
        return int(signs.flat[0]) if signs.size and not np.ptp(signs) else 0

    @property
    def supercritical(self) -> bool:
        """Whether the new state grows from nothing, rather than by a jump that can be noticed."""
        normal_form = self.normal_form
        if side := self._side_of_invasion:
            return side * normal_form.ranked_shapes[0].quadratic < 0
        if not all(terms.cubic > 0 for terms in normal_form.ranked_shapes):
            return False
        winner = normal_form.ranked_shapes[0]
        jump = abs(winner.quadratic) / winner.cubic
        if self._kind == OnsetKind.FOLD:  # but for a symmetric one, which only rounding would upset
            sizes = np.abs(normal_form.point.x) + normal_form.point.scale
            jumps = jump * np.abs(normal_form.linear.back @ normal_form.right)
            return bool((jumps <= 1e-4 * sizes).all())
        return bool(self._share_of_validity(winner, jump) < _NEGLIGIBLE_JUMP)

    def _require_supercritical(self) -> None:
        if self.supercritical:
            return
        what = "The state leaves for a distant one at this fold"
        if self._kind != OnsetKind.FOLD or self._side_of_invasion:
            what = (
                "This onset is subcritical: the pattern jumps at once to a size that no expansion "
                "about the threshold can give"
            )
        raise JaxfilterError(f"{what}. Use `simulate` past the threshold to see where it goes.")

    def _rate(self, value: float) -> float:
        return self.normal_form.growth * (value - float(self.normal_form.point.value))

    def _warn_if_far(self, value: float, reach: float) -> None:
        """Warn if the amplitude is past its valid range, or the growth rate far from linear."""
        rate = self._rate(value)
        bends = rate > 0 and not abs(self.normal_form.true_growth(value) / rate - 1) < _MAX_BENDING
        # So near the threshold, the true growth rate is lost in rounding, and cannot be compared.
        tiny = rate < np.finfo(self.normal_form.linear.back.dtype).eps ** 0.6 * abs(
            self.normal_form.growth * value
        )
        if reach > 1 or (bends and not tiny):
            warn(
                f"{self.parameter} = {value:.6g} is too far past the onset at "
                f"{float(self.normal_form.point.value):.6g}, or the pattern too strong, for the "
                "amplitude equations to hold. Take this as a guess, and check it with `simulate`."
            )

    def amplitude(self, readout: int, value: float) -> float:
        """Return a readout's steady amplitude, from the winning shape's amplitude equation."""
        self._require_supercritical()
        terms, rate = self.normal_form.ranked_shapes[0], self._rate(value)
        size, reach = 0.0, 0.0
        if rate > 0 and self._side_of_invasion:
            square = terms.quadratic**2 + 4 * terms.cubic * rate
            size = 2 * rate / (abs(terms.quadratic) + max(square, 0) ** 0.5)
            # The cubic term is only one of those of second order, so it must stay small.
            bending = abs(size * abs(terms.quadratic) / rate - 1) / _MAX_CUBIC_SHARE
            reach = max(2 * rate / self.normal_form.gap, bending)
        elif rate > 0:
            size = _upper_root(rate, terms.quadratic, terms.cubic)
        self._warn_if_far(value, max(reach, self._share_of_validity(terms, size)))
        if size and (held := self._drifting_total()):
            warn(
                f"Stripes of this amplitude exist, but the conserved total {held} can drift along "
                "them until they collapse. Check with `simulate` that they last."
            )
        return float(size * abs(self.normal_form.response(readout)))

    def _drifting_total(self) -> str:
        """Name a conserved total that can gather in some stripes, if there is one.

        Such a total can make stripes unstable (Matthews and Cox, 2000).
        """
        totals, widths = self.normal_form.branch.structure.totals, self.normal_form.wave.widths
        if not (totals.over_tissue and self.normal_form.wave.eigenvalues.any()):
            return ""
        is_short = widths is not None and widths.max() < _FEW_WAVELENGTHS
        return "" if is_short and not self._has_hexagons else totals.describe(self.normal_form.p)[0]

    def _response(self, readout: int) -> complex:
        response, linear = self.normal_form.response(readout), self.normal_form.linear
        # The mode's shares are in balanced units, so that its rounding is the same in each state.
        rounding = 1e3 * np.finfo(linear.back.dtype).eps * np.abs(self.normal_form.right).max()
        if abs(response) <= rounding * np.abs(linear.c[readout]).sum():
            raise JaxfilterError("This readout takes no part in the pattern. Choose another.")
        return response

    @property
    def _has_hexagons(self) -> bool:
        wave = self.normal_form.wave
        planar = wave.is_in_a_sheet and wave.widths is not None and len(wave.widths) == 2
        return self._kind == OnsetKind.TURING and planar and not self.normal_form.oscillates

    def coefficients(self, readout: int) -> Coefficients:
        """Rescale the amplitude equations to the amplitude of one readout."""
        normal_form, response = self.normal_form, self._response(readout)
        terms, square = normal_form.ranked_shapes[0], abs(response) ** 2
        quadratic, cross = terms.quadratic, np.nan
        if self._has_hexagons:
            quadratic = normal_form.hexagons.quadratic
            cross = (normal_form.hexagons.cubic - terms.cubic) / 2
        frequency = abs(normal_form.frequency)
        lyapunov = -4 * terms.cubic / frequency if frequency else np.nan
        quadratic = quadratic and quadratic / response.real
        cubic, cross = terms.cubic / square, cross / square
        return Coefficients(normal_form.growth, cubic, quadratic, cross, lyapunov)

    def patterns(self, readout: int, value: float) -> tuple[str, ...]:
        """Name the stable solutions of the three-wave amplitude equations: stripes, hexagons or
        both.
        """
        normal_form, sign = self.normal_form, self._response(readout).real
        if self._kind != OnsetKind.TURING:
            raise JaxfilterError(
                f"The onset is of the kind {self._kind.name.lower()}, which makes no standing "
                "stripes or spots. Use `simulate`."
            )
        if held := self._drifting_total():
            raise JaxfilterError(
                f"The conserved total {held} drifts slowly across the tissue, which can upset both "
                "stripes and spots, and is not in their amplitude equations. Use `simulate`."
            )
        if not self._has_hexagons:
            return self._of_one_mode(readout, value)
        self._require_supercritical()
        stripes, hexagons = normal_form.ranked_shapes[0], normal_form.hexagons
        rate = self._rate(value)
        if hexagons.cubic <= 0:
            raise JaxfilterError(
                "Hexagons are subcritical here, and no cubic term holds them back. Use `simulate`."
            )
        quadratic, excess = abs(hexagons.quadratic), (hexagons.cubic - 3 * stripes.cubic) / 2
        stripe = _upper_root(rate, 0, stripes.cubic)
        spot = _upper_root(rate, quadratic, hexagons.cubic)
        has_stripes, has_spots = excess * stripe > quadratic, spot > 0 and excess * spot < quadratic
        reaches = (
            self._share_of_validity(stripes, stripe),
            self._share_of_validity(hexagons, spot) / 3 * has_spots,
        )
        self._warn_if_far(value, max(reaches))
        lean = hexagons.quadratic * sign
        spots = {"spots": has_spots and lean >= 0, "holes": has_spots and lean <= 0}
        stable = {"stripes": has_stripes, **spots}
        return tuple(name for name, is_stable in stable.items() if is_stable)

    def _of_one_mode(self, readout: int, value: float) -> tuple[str, ...]:
        """Name the pattern where only one mode has room, as in a row of cells."""
        wave, terms = self.normal_form.wave, self.normal_form.ranked_shapes[0]
        is_row = wave.widths is not None and len(wave.widths) == 1
        if not (is_row or (wave.is_fine and wave.modal.boundaries)):
            raise JaxfilterError(
                "Stripes and spots need a row, or a flat sheet a few wavelengths wide, with known "
                "positions and no ddx. For the pattern in such a sheet, ask on jf.continuum."
            )
        self._require_supercritical()
        if not self.amplitude(readout, value):
            return ()
        lean = terms.quadratic * self._response(readout).real * np.mean(terms.shape.real**3)
        return ("stripes",) if is_row or not lean else ("spots",) if lean > 0 else ("holes",)
