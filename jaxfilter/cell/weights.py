"""The weights of conserved totals as products of powers of the parameters.

Nearly all are so: stoichiometric coefficients, ratios of volumes, factors between units. A fit to
sampled rates would lose them when those factors are far from 1.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.cell.cell import Params
from jaxfilter.runtime.tracing import Numeric

Weights = Float[np.ndarray, "total state"]
Table = tuple[tuple[float, ...], ...]

_DENOMINATOR = 25_200  # of all usual stoichiometric fractions


def _table(rows: np.ndarray) -> Table:
    return tuple(map(tuple, rows.tolist()))


def simplified(weights: Weights) -> Weights:
    """Without the rounding that hides a simple fraction, or a zero."""
    simple = np.round(weights * _DENOMINATOR) / _DENOMINATOR
    return np.where(np.abs(weights - simple) < 1e-11, simple, weights)


class Monomials(NamedTuple):
    coefficients: Table
    exponents: tuple[tuple[int, Table], ...] = ()  # of each parameter, by its index

    @staticmethod
    def constant(weights: Weights) -> "Monomials":
        return Monomials(_table(weights))

    def at(self, p: Params, xp: ModuleType) -> Numeric:
        weights = np.array(self.coefficients)
        for index, table in self.exponents:
            exponents = np.array(table)
            for exponent in np.unique(exponents[exponents != 0]).tolist():
                weights = weights * xp.where(exponents == exponent, p[index] ** int(exponent), 1)
        return weights

    def with_values(self, values: dict[int, float]) -> "Monomials":
        """With these parameters taken into the coefficients."""
        fixed = self._replace(exponents=tuple(e for e in self.exponents if e[0] in values))
        others = tuple(e for e in self.exponents if e[0] not in values)
        return Monomials(_table(fixed.at(values, np)), others)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def as_monomials(
    weights_at: Callable[[np.ndarray], Weights], p: np.ndarray, shaped_by: Sequence[int]
) -> Monomials | None:
    """From the weights near the moderate parameters `p`. None if they have another form."""
    base, exponents = simplified(weights_at(p)), []
    for index in shaped_by:
        doubled = weights_at(np.where(np.arange(len(p)) == index, 2 * p, p))
        powers = np.where(base != 0, np.log2(doubled / base), 0).round()
        if not np.isfinite(powers).all():
            return None
        exponents.append((index, _table(powers)))
    factors = Monomials(_table(np.ones(base.shape)), tuple(exponents)).at(p, np)
    found = Monomials(_table(simplified(base / factors)), tuple(exponents))
    other = p * np.random.default_rng(0).uniform(0.6, 1.7, len(p))
    return found if np.allclose(found.at(other, np), weights_at(other), 1e-8, 1e-10) else None
