"""The compiled cores of `apply`: by modes, by a polynomial, or by a sparse solve.

Each takes the input fields and their uniform values, and returns the readout's deviation
added to `base`, with flags that say whether it can be trusted.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilter.cell.linearize import Linearization
from jaxfilter.filtering import whole
from jaxfilter.kernels import modal
from jaxfilter.kernels.system import is_uniform
from jaxfilter.tissue.base import Basis, Operator
from jaxfilter.tissue.binding import Binding, Spectrum
from jaxfilter.tracing import compiled, gate

Flag = Bool[Array, ""]


class Job(NamedTuple):
    linear: Linearization
    ok: Flag
    fields: tuple[Array, ...]
    uniform: tuple[Array, ...]  # the value of each input at the steady state
    base: Array

    def deviations(self) -> list[Array]:
        fields, uniform = gate(self.ok, (self.fields, self.uniform))
        return [field - value for field, value in zip(fields, uniform, strict=True)]


class Pattern(NamedTuple):
    values: Array
    not_finite: Flag
    changes_total: Flag
    not_converged: Flag


def _finish(job: Job, deviation: Array, finite: Flag, fed: Flag, converged: Flag) -> Pattern:
    fed |= job.linear.feeds_cell_total.any()
    values = deviation + jnp.where(job.ok & ~fed & converged, job.base, jnp.nan)
    return Pattern(values, ~finite, fed, ~converged)


@compiled()
def by_modes(job: Job, spectrum: Spectrum, basis: Basis) -> Pattern:
    values = spectrum.eigenvalues()
    gains = modal.gain(job.linear.system, values, spectrum.reach)
    deviations, fed = job.deviations(), jnp.array(False)
    if job.linear.system.held:
        # Such an input is fine as long as it adds nothing to the tissue as a whole.
        uniform = is_uniform(values)
        for feeds, deviation in zip(job.linear.feeds_tissue_total, deviations, strict=True):
            net = jnp.abs(basis.scale(uniform.astype(deviation.dtype), deviation)).max()
            fed |= feeds & (net > jnp.finfo(net.dtype).eps ** 0.6 * jnp.abs(deviation).max())
    total = functools.reduce(jnp.add, map(basis.scale, gains, deviations))
    # A transform spreads one NaN over the whole field, so one cell tells.
    finite = jnp.isfinite(total[(..., *[0] * (values.ndim - 1))]).all()
    return _finish(job, total, finite, fed, jnp.array(True))


@compiled()
def by_polynomial(job: Job, spectrum: Spectrum, chebyshev: Basis, tolerance: Array) -> Pattern:
    whole.refuse_totals(job.linear.system.held)
    total, converged = jnp.zeros(()), jnp.array(True)
    for source, deviation in enumerate(job.deviations()):

        def gain(values: Array, source: int = source) -> Array:
            return modal.gain(job.linear.system, values[None], spectrum.reach)[source]

        part, enough = chebyshev.scale(gain, deviation, tolerance)  # type: ignore[call-arg, arg-type]
        total, converged = total + part, converged & enough
    return _finish(job, total, jnp.isfinite(total).all(), jnp.array(False), converged)


@compiled("binding")
def by_sparse_solve(job: Job, binding: Binding, operators: tuple[Operator, ...]) -> Pattern:
    system = job.linear.system
    whole.refuse_totals(system.held)
    inputs = jnp.stack(jnp.broadcast_arrays(*job.deviations()))
    states = whole.solve(binding, system.a, operators, -whole.couple(system.b, operators, inputs))
    total = (whole.couple(system.c, operators, states) + whole.couple(system.d, operators, inputs))[
        0
    ]
    return _finish(job, total, jnp.isfinite(total).all(), jnp.array(False), jnp.array(True))
