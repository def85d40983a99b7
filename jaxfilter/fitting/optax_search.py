"""`fit` with an optax optimizer: one start after another, until one meets the targets."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxfilter.fitting import levenberg_marquardt, optax_descent
from jaxfilter.fitting.lm_search import BestPoint, LocalOptima, SearchResult
from jaxfilter.fitting.objective import FitData, FitSpec, SpectralData, evaluate
from jaxfilter.runtime.tracing import as_real, compiled

_WALL = 0.01  # of the margin: within this of it the loss doubles, so that steps slide along it


@dataclasses.dataclass(frozen=True)
class _BarrierLoss:
    """One loss for the targets and the stability constraint.

    It is below 1 where the margin is kept, with a barrier at the margin. Elsewhere it is above 1,
    and falls with the growth rate.
    """

    problem: FitSpec

    def __call__(self, data: tuple[SpectralData, FitData], unit: Array) -> tuple[Array, Array]:
        start = _assess(self.problem, *data, unit)
        margin, kept = data[1].margin, start.shortfall == 0
        slack = jnp.where(kept, -margin - start.at.growth, 1)
        size = jnp.log1p(jnp.where(kept, start.loss, 0) * (1 + _WALL * margin / slack))
        excess = jnp.where(kept, 0, start.shortfall)
        loss = jnp.where(kept, size / (1 + size), 1 + jnp.arcsinh(excess))
        return loss, start.worst <= levenberg_marquardt.POLISH


@compiled("problem")
def _assess(
    problem: FitSpec, tables: SpectralData, numbers: FitData, unit: Array
) -> levenberg_marquardt.Iterates:
    tolerances = jnp.stack([target.tolerance for target in numbers.targets])
    at = evaluate(problem, tables, numbers, unit[None])
    starts = levenberg_marquardt.assess(unit[None], at, tolerances, numbers.margin)
    return jax.tree.map(lambda leaf: leaf[0], starts)


def search(
    optimizer: optax.GradientTransformation | None,
    problem: FitSpec,
    tables: SpectralData,
    numbers: FitData,
    first: Float[np.ndarray, "start free"],
    steps: int,
    report: Callable[[int], None],
) -> SearchResult:
    """Minimize from the `first` points, as `lm_search.search` does. Each may take all the steps."""
    problem = dataclasses.replace(problem, with_jacobian=False)
    optimizer = optax_descent.checked_optimizer(optimizer)
    method = optax_descent.DescentSpec(_BarrierLoss(problem), optimizer)
    reals = jax.tree.map(as_real, numbers._replace(root=None))
    data = (tables, jax.device_put(reals._replace(root=numbers.root)))
    descend = functools.partial(
        optax_descent.minimize, method, data, optax_descent.BoundTransform(0.0, 1.0, 1.0)
    )
    ends, history = [], []
    for place in first:
        lowest = descend(place, steps, report)
        ends.append(jax.device_get(_assess(problem, *data, as_real(lowest.values))))
        history += lowest.history
        if ends[-1].worst <= 1:
            break
    lost_a_state = any(np.isnan(end.at.growth) for end in ends)
    best, *rest = sorted(ends, key=lambda end: (end.shortfall, end.worst > 1, end.loss))
    near = [end for end in rest if end.loss < 2 * best.loss]
    shape = (len(near), first.shape[1])
    units = np.reshape([end.unit for end in near], shape)
    values = np.reshape([end.at.values for end in near], shape)
    others = LocalOptima(units, values, np.array([e.loss for e in near]), np.zeros(len(near), bool))
    squashed = np.minimum(np.minimum.accumulate(history), 1)
    with np.errstate(divide="ignore", over="ignore"):
        losses = np.expm1(squashed / (1 - squashed))
    winner = BestPoint(np.asarray(best.unit), best.at, float(best.shortfall), bool(best.worst <= 1))
    return SearchResult(winner, others, losses, lost_a_state)
