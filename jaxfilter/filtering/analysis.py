"""`analyze`: from a model and a tissue to a `Filter`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.cell.cell import Params
from jaxfilter.cell.linearize import linearize
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals, find_totals
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering import whole
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.status import Status
from jaxfilter.kernels import modal, search
from jaxfilter.kernels.system import Wiring
from jaxfilter.steady.root import Outcome, Root, steady_values, working_state
from jaxfilter.steady.search import Search, as_rule
from jaxfilter.tissue.base import Tissue
from jaxfilter.tissue.binding import Binding, Spectrum, bind
from jaxfilter.tracing import compiled, is_plain


def analyze(model: Model, tissue: Tissue, *, throw: bool = True, steady: str = "flow") -> Filter:
    """Linearize a tissue of identical cells about its homogeneous steady state.

    Instability is a finding, reported in `stable` and `status`. Finding no steady state is an
    error, as is asking an unstable filter for a gain, variance, passband or pattern.

    Args:
        model: the cell.
        tissue: how the cells are joined.
        throw: if False, those errors are not raised: such results are NaN, with no derivative,
            and `status` says why. Compiled code then needs no call back to the host.
        steady: "flow" takes the state at which the uniform cell comes to rest from its start, or
            the one that it circles. "nearest" takes Newton's root, stable or not.
    """
    root = find_root(Search(prepare(model, tissue)[1], as_rule(steady)), model)
    filt = at_root(model, tissue, root, throw=throw)
    return filt._guarded(filt, needs_stability=False)


def find_root(search: Search, model: Model) -> Root:
    """A plain call can look at each stage's outcome, and so seldom compiles the last."""
    p, start = model._numbers()
    for stage in search.stages()[:-1] if is_plain() else ():
        if np.asarray((root := _run(stage, p, start)).outcome) != Outcome.PENDING:
            return root
    return _run(search, p, start)


@compiled("search")
def _run(search: Search, p: Params, start: Params) -> Root:
    return search.run(tuple(p), jnp.asarray(start))


def prepare(model: Model, tissue: Tissue) -> tuple[Binding, Totals]:
    """The checked pair's routes and conserved totals."""
    if not isinstance(model, Model):
        raise JaxfilterError(
            f"Expected a model, not {type(model).__name__}. Get one from jf.load_model or jf.Model."
        )
    binding = bind(tissue, model._cell.signals)
    return binding, find_totals(model._cell, binding.wiring.row_sums)


def at_root(
    model: Model, tissue: Tissue, root: Root, *, throw: bool, spectrum: Spectrum | None = None
) -> Filter:
    """The filter about a root. `spectrum` replaces the tissue's own."""
    binding, totals = prepare(model, tissue)
    modes = spectrum or binding.spectrum
    fallback = binding if modes.parts is None and modes.levels is None else None
    values, status = _judge(totals, binding.wiring, fallback, root, *model._numbers(), modes)
    return Filter(model, values, status, spectrum, tissue, throw)


@compiled("totals", "wiring", "fallback")
def _judge(
    totals: Totals,
    wiring: Wiring,
    fallback: Binding | None,
    root: Root,
    p: Params,
    start: Params,
    spectrum: Spectrum,
) -> tuple[Float[Array, " readout"], Int[Array, ""]]:
    x, fixed = jax.lax.stop_gradient((working_state(totals, root.x), tuple(p)))
    system = linearize(totals, wiring, x, fixed).system.less_damped()
    smooth, decided = jnp.isfinite(system.a).all(), jnp.array(True)
    if fallback is not None:
        rate = whole.rightmost(fallback, system.a, system.held).real
        stable, decided = rate < 0, ~jnp.isnan(rate)
    elif spectrum.levels is not None:
        stable = search.all_stable(system, spectrum.levels)
    else:
        stable = modal.stable(system, spectrum.eigenvalues(), spectrum.reach).all()
    # A fixed edge holds the uniform mode, which is the one that a degenerate state leaves free.
    degenerate = (root.outcome == int(Outcome.DEGENERATE)) & (spectrum.has_uniform | ~stable)
    # An unstable root is a finding, but a stable one that the cell never reaches would mislead.
    misleading = (root.outcome == int(Outcome.UNREACHED)) & stable
    root = root._replace(outcome=jnp.where(misleading, int(Outcome.NONE), root.outcome))
    verdicts = [
        (stable, Status.UNSTABLE),
        (decided, Status.UNDECIDED),
        (~degenerate, Status.DEGENERATE),
        (smooth, Status.NOT_DIFFERENTIABLE),
        (root.found, Status.NO_STEADY_STATE),
    ]
    return steady_values(totals, root, tuple(p), jnp.asarray(start)), functools.reduce(
        lambda status, verdict: jnp.where(verdict[0], status, int(verdict[1])),
        verdicts,
        jnp.int32(Status.OK),
    )
