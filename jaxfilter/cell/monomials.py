"""The weights of conservation laws as monomials in the parameters.

Nearly all weights have this form: stoichiometric coefficients, ratios of volumes, and conversions
between units. A least-squares fit to sampled rates would lose those that are far from 1.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.cell.cell import Params
from jaxfilter.runtime.tracing import Numeric

Weights = Float[np.ndarray, "total state"]
_Matrix = tuple[tuple[float, ...], ...]

_FIT_ERROR = 1e-11  # the rounding error allowed in weights fitted in float64
_DENOMINATOR = 25_200  # a common denominator of the usual stoichiometric fractions


def _hashable(rows: np.ndarray) -> _Matrix:
    return tuple(map(tuple, rows.tolist()))


def round_to_fractions(weights: Weights) -> Weights:
    """Snap weights that are within rounding error of a simple fraction, or of zero, to it."""
    simple = np.round(weights * _DENOMINATOR) / _DENOMINATOR
    return np.where(np.abs(weights - simple) < _FIT_ERROR, simple, weights)


class Monomials(NamedTuple):
    """A hashable matrix whose entries are c * p[0]^e0 * p[1]^e1 * ..., with integer exponents."""

    coefficients: _Matrix
    exponents: tuple[tuple[int, _Matrix], ...] = ()  # of each parameter, by its index

    @staticmethod
    def constant(weights: Weights) -> "Monomials":
        return Monomials(_hashable(weights))

    def at(self, p: Params, xp: ModuleType) -> Numeric:
        """Evaluate the matrix at the parameters `p`, with the array library `xp`."""
        weights = np.array(self.coefficients)
        for index, table in self.exponents:
            exponents = np.array(table)
            for exponent in np.unique(exponents[exponents != 0]).tolist():
                weights = weights * xp.where(exponents == exponent, p[index] ** int(exponent), 1)
        return weights

    def with_values(self, values: dict[int, float]) -> "Monomials":
        """Fix the parameters with these indices, and absorb them into the coefficients."""
        fixed = self._replace(exponents=tuple(e for e in self.exponents if e[0] in values))
        others = tuple(e for e in self.exponents if e[0] not in values)
        return Monomials(_hashable(fixed.at(values, np)), others)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def fit_monomials(
    weights_at: Callable[[np.ndarray], Weights], p: np.ndarray, shaped_by: Sequence[int]
) -> Monomials | None:
    """Identify `weights_at` as monomials, or return None if it has another form.

    Each parameter in `shaped_by` is doubled to read off its exponents, and the result is checked at
    a random point. `p` must be of order 1.
    """
    base, exponents = round_to_fractions(weights_at(p)), []
    for index in shaped_by:
        doubled = weights_at(np.where(np.arange(len(p)) == index, 2 * p, p))
        powers = np.where(base != 0, np.log2(doubled / base), 0).round()
        if not np.isfinite(powers).all():
            return None
        exponents.append((index, _hashable(powers)))
    factors = Monomials(_hashable(np.ones(base.shape)), tuple(exponents)).at(p, np)
    found = Monomials(_hashable(round_to_fractions(base / factors)), tuple(exponents))
    other = p * np.random.default_rng(0).uniform(0.6, 1.7, len(p))
    # The tolerances leave room for the fit's rounding; a wrong form misses by far more.
    return found if np.allclose(found.at(other, np), weights_at(other), 1e-8, 1e-10) else None
