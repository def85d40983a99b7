"""A tissue's time scales at one moment: its stiffness, and the growth of rare species.

They decide the method of a simulation, and the limits on its steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.linearize import perturbed
from jaxfilter.nonlinear.ode import SimulationData, SimulationSpec, TissueODE, max_norms
from jaxfilter.nonlinear.tissue_equations import InputDeviations, per_state
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.base import Fields

_POWER_STEPS = 20  # of the power iteration for the spectral radius, which need only be rough
_RARE = 1e-2  # of a state's largest value: below it, the error control hardly sees a cell
_EMPTY = 1e-6  # and below this, its value would be lost in the residual of a Krylov solve
_SAMPLED_CELLS = 32  # whose Jacobians are examined for an invasion


class Stiffness(NamedTuple):
    """The spectral radius of a tissue's Jacobian, and the sizes of its states and rates."""

    spectral_radius: Float[Array, ""]
    sizes: Float[Array, " state"]
    terms: Float[Array, " state"]  # the size of the terms of each rate, over the spectral radius
    least_shares: Float[Array, " state"]  # of each state's smallest value in its largest

    @property
    def time_scale(self) -> float:
        """The fastest time scale; infinite if no rate was found."""
        rate = float(self.spectral_radius)
        return 1 / rate if 0 < rate < np.inf else np.inf

    @property
    def has_rare_cells(self) -> bool:
        return bool((self.least_shares < _RARE).any())

    @property
    def has_empty_cells(self) -> bool:
        return bool((self.least_shares < _EMPTY).any())


def own_scales(data: SimulationData, x: Fields) -> Array:
    """Return a size for each state, so that no norm depends on their units."""
    sizes = max_norms([*x])
    sizes = jnp.where(sizes > 0, sizes, jnp.abs(data.uniform))
    return per_state(jnp.where(sizes > 0, sizes, 1), x)


@compiled("spec", work=lambda spec, data, x, *_: Work.on(x[0].size))
def stiffness(
    spec: SimulationSpec, data: SimulationData, x: Fields, time: Array, probe: Fields
) -> Stiffness:
    """Measure the stiffness at `x`. The spectral radius is by power iteration from `probe`."""
    ode = TissueODE(spec, data)
    jvp = jax.linearize(lambda x: ode.rates(x, time), list(x))[1]
    scales, sizes = own_scales(data, x), max_norms([*x])

    def iterate(turn: Array, loop: tuple[list[Array], Array, Array]) -> tuple:
        """The first turn only measures the terms."""
        each = zip(loop[0], scales, probe, x, strict=True)
        image = jvp([jnp.where(turn == 0, r * x_i, v * s) for v, s, r, x_i in each])
        terms = jnp.where(turn == 0, max_norms(image), loop[2])
        triples = zip(loop[0], image, scales, strict=True)
        image = [jnp.where(turn == 0, v, w / s) for v, w, s in triples]
        size = max_norms(image).max()
        # A mean over several turns, since a rotation stretches by turns and shrinks.
        logarithms = loop[1] + jnp.where(turn > _POWER_STEPS // 2, jnp.log(size), 0)
        return [field / size for field in image], logarithms, terms

    first = list(probe), jnp.zeros((), x.dtype), sizes
    _, total, terms = jax.lax.fori_loop(0, _POWER_STEPS + 1, iterate, first)
    radius = jnp.exp(total / (_POWER_STEPS // 2))
    terms = jnp.where(jnp.isfinite(terms / radius), terms / radius, 0)
    moving = jnp.stack(ode.equations.zero_where_held([jnp.ones_like(field) for field in x])) > 0
    least = jnp.where(moving, jnp.abs(x), jnp.inf).reshape(len(x), -1).min(axis=1)
    return Stiffness(radius, sizes, terms, jnp.where(sizes > 0, least / sizes, 1))


class Invasion(NamedTuple):
    """How fast species that are rare in some cells could multiply there, and how fast they do."""

    possible: float = 0.0
    actual: float = 0.0


def invasion(spec: SimulationSpec, data: SimulationData, x: Fields, time: Array) -> Invasion:
    """Estimate the `Invasion` from the Jacobians of a sample of the cells with rare species."""
    states = np.abs(np.asarray(x)).reshape(len(x), -1)
    rare = states < _RARE * states.max(axis=1, keepdims=True)
    # Half of the sample is of cells where there is something to multiply.
    groups = [np.flatnonzero(flags.any(axis=0)) for flags in (rare, rare & (states > 0))]
    places = np.linspace(0, 1, _SAMPLED_CELLS // 2)
    cells = [g[(places * (len(g) - 1)).astype(int)] for g in groups if len(g)]
    if not cells:
        return Invasion()
    chosen = np.concatenate([cells[0], cells[-1]]).astype(np.int32)
    jacobians, per_capita = map(np.asarray, _in_cells(spec, data, x, time, chosen))
    among = rare[:, chosen].T
    blocks = np.where(among[:, :, None] & among[:, None] & np.isfinite(jacobians), jacobians, 0)
    possible = np.linalg.eigvals(blocks.astype(float)).real.max(axis=1)
    seen = np.where(among & np.isfinite(per_capita), per_capita, 0).max(axis=1)
    return Invasion(float(possible.max()), float(np.minimum(possible, seen).max()))


@compiled("spec", work=lambda spec, data, x, *_: Work.on(x[0].size))
def _in_cells(
    spec: SimulationSpec, data: SimulationData, x: Fields, time: Array, cells: np.ndarray
) -> tuple[Float[Array, "cell state state"], Float[Array, "cell state"]]:
    """Return the Jacobian of these cells' own reactions, and their per-capita growth rates."""
    ode, cell = TissueODE(spec, data), spec.structure.totals.cell

    def jacobian(state: Array, deviations: InputDeviations) -> Array:
        p = perturbed(cell, ode.equations.p, deviations)[0]
        return jax.jacfwd(cell.uniform_rates)(state, p, spec.structure.coupling.row_sums)

    fields = [*x], ode.rates(x, time)
    states, rates = (jnp.stack(f).reshape(len(x), -1)[:, cells].T for f in fields)
    deviations = {name: field.ravel()[cells] for name, field in ode.deviations(time).items()}
    return jax.vmap(jacobian)(states, deviations), rates / states
