"""`simulate`: time courses of the nonlinear tissue, with or without noise."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter import limits
from jaxfilter.cell.cell import Params
from jaxfilter.cell.inputs import Input, Sources, sources
from jaxfilter.cell.linearize import linearize
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.checks import as_seed, positive
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.filtering.analysis import analyze
from jaxfilter.kernels.system import System, Wiring
from jaxfilter.nonlinear.field import Equations, Fields, Medium, deviations, medium_of, spread_over
from jaxfilter.nonlinear.newton_krylov import krylov_solve
from jaxfilter.nonlinear.steppers import Helpers, Midpoint, Rosenbrock
from jaxfilter.progress import progress_bar
from jaxfilter.tissue.base import Tissue, as_field
from jaxfilter.tracing import as_real, compiled, is_plain, real_dtype

_STEPS_IN_A_FRAME = 200_000
_NOISY_STEP = 0.1  # of the cell's fastest time scale


@dataclasses.dataclass(frozen=True, repr=False)
class Trajectory:
    """The result of `simulate`: `state[name][i]` is the field at `times[i]`."""

    times: Float[np.ndarray, " frame"]
    state: dict[str, Float[np.ndarray, "frame *cell"]]

    def __repr__(self) -> str:
        return (
            f"Trajectory({len(self.times)} frames to time {self.times[-1]:g}; "
            f"{listing(self.state)})"
        )


class _Plan(NamedTuple):
    """The part of a simulation that compilation depends on."""

    totals: Totals
    wiring: Wiring
    names: tuple[str, ...]
    noisy: tuple[str, ...]
    readouts: tuple[str, ...]


class _Setting(NamedTuple):
    medium: Medium
    p: Params
    uniform: Array
    system: System
    amounts: tuple[Array, ...]
    noise_weights: Float[Array, "name source"]
    tolerance: Array


def simulate(
    model: Model,
    tissue: Tissue,
    inputs: Mapping[str, ArrayLike] | None = None,
    *,
    times: ArrayLike | Sequence[float],
    initial: Mapping[str, ArrayLike] | None = None,
    perturbation: float = 0.0,
    noise: Sequence[Input] | None = None,
    seed: int = 0,
    readouts: Sequence[str] | None = None,
    tolerance: float = 1e-4,
    step: float | None = None,
    progress: bool | None = None,
    steady: str = "flow",
) -> Trajectory:
    """Integrate the nonlinear tissue from time 0, keeping only the frames at `times`.

    Args:
        model, tissue: as for `analyze`. The homogeneous state may be unstable.
        inputs: fields that are switched on at time 0, as for `Filter.apply`.
        times: when to keep a frame, in rising order.
        initial: a value or field for some states. The others begin at the homogeneous steady
            state, or at the model's start if it has none or sets them aside.
        perturbation: the standard deviation of random noise added to the initial states.
        noise: independent white-noise inputs in every cell (Ito), as for `Filter.variance`.
            A weight sets the strength: [{"u": 0.01}].
        seed: for the perturbation and the noise.
        readouts: those to keep; all by default.
        tolerance: on each step's error, as a share of the deviation from the homogeneous state.
            It applies without noise.
        step: the time step with noise; by default a tenth of the cell's fastest time scale.
        progress: whether to show a bar; by default, only on a terminal.
        steady: as for `analyze`.
    """
    if not is_plain():
        raise JaxfilterError(
            "simulate cannot run under jit, vmap or grad. For derivatives, use solve."
        )
    seed = as_seed(seed)
    filt, frames = analyze(model, tissue, throw=False, steady=steady), _checked_times(times)
    binding, cell = filt._binding, model._cell
    medium, (names, amounts) = medium_of(binding), deviations(filt, inputs)
    kept = tuple(
        resolve(name, cell.readouts, "readout")
        for name in ([readouts] if isinstance(readouts, str) else readouts or cell.readouts)
    )
    limits.require_memory(
        8 * len(frames) * len(kept) * tissue.size,
        "Keeping these frames",
        "Ask for fewer times or readouts.",
    )
    driven = sources(cell, noise) if noise else Sources((), ())
    p, start = model._numbers()
    uniform: Any = np.asarray(filt._values)[: len(cell.states)]
    uniform = np.where(np.isin(range(len(start)), filt._totals.aside), start, uniform)
    uniform = uniform if np.isfinite(uniform).all() else start
    # The equations conserve their totals by themselves, so the steppers need not know of them.
    plan = _Plan(
        Totals(cell, binding.wiring.row_sums, tuple(range(len(uniform))), (), ()),
        binding.wiring,
        names,
        driven.names,
        kept,
    )
    system = _linearized(plan, p, uniform)
    setting = jax.device_put(
        _Setting(
            medium,
            p,
            uniform,
            system,
            amounts,
            as_real(driven.weights),
            as_real(positive(tolerance, "The tolerance")),
        )
    )
    stride = _NOISY_STEP / (np.abs(np.linalg.eigvals(system.a[0])).max() or 1)
    stride = stride if step is None else positive(step, "The step")

    x, now, key = (
        _initial(model, tissue, uniform, {} if initial is None else initial, perturbation, seed),
        0.0,
        jax.random.key(seed),
    )
    state = np.empty((len(kept), len(frames), *tissue.shape), real_dtype())
    with progress_bar("simulate", "frames", len(frames), progress) as advance:
        for index, time in enumerate(frames):
            span = time - now
            first = span / max(math.ceil(span / stride), 1) or stride
            x, state[:, index], steps, ok = _advance(
                plan, setting, x, as_real(span), as_real(first), key, np.uint32(index)
            )
            if not ok:
                remedy = (
                    "Use a smaller step or weaker noise"
                    if noise
                    else "Check the model for unbounded growth, or ask for frames closer together"
                )
                raise JaxfilterError(
                    f"The simulation blew up or stalled between times {now:g} and "
                    f"{time:g}. {remedy}."
                )
            stride = span / int(steps) if steps and not noise else stride
            now = time
            advance(1)
    return Trajectory(frames, dict(zip(kept, state, strict=True)))


def _checked_times(times: ArrayLike | Sequence[float]) -> np.ndarray:
    frames = np.array(times, float, ndmin=1)
    if (
        frames.ndim != 1
        or not frames.size
        or not np.isfinite(frames).all()
        or frames[0] < 0
        or (np.diff(frames) <= 0).any()
    ):
        raise JaxfilterError(
            "The times must be finite, 0 or more, and rising, as in np.linspace(0, 100, 11)."
        )
    return frames


def _initial(
    model: Model,
    tissue: Tissue,
    uniform: np.ndarray,
    given: Mapping[str, ArrayLike],
    perturbation: float,
    seed: int,
) -> Any:
    if not isinstance(given, Mapping):
        raise JaxfilterError(
            f'Give each initial field by its state, as in {{"{model.states[0]}": field}}.'
        )
    x = np.multiply.outer(uniform, np.ones(tissue.shape))
    for name, values in given.items():
        field = as_field(
            tissue,
            values if np.ndim(values) else np.full(tissue.shape, values),
            f"The initial {name}",
        )
        if field.shape != tissue.shape:
            raise JaxfilterError(f"The initial {name} must be one field, with no batch axes.")
        x[model.states.index(resolve(name, model.states, "state"))] = field
    if perturbation:
        x += np.random.default_rng(seed).normal(
            0, positive(perturbation, "The perturbation"), x.shape
        )
    return as_real(x)


@compiled("plan")
def _linearized(plan: _Plan, p: Params, uniform: Array) -> System:
    system = linearize(plan.totals, plan.wiring, uniform, tuple(p)).system
    return dataclasses.replace(system, a=jnp.where(jnp.isfinite(system.a), system.a, 0))


@compiled("plan")
def _advance(
    plan: _Plan,
    setting: _Setting,
    x: Fields,
    span: Array,
    first: Array,
    key: Array,
    frame: np.uint32,
) -> tuple[Fields, Fields, Array, Array]:
    """The states `span` later, their readouts, the number of steps, and whether all went well."""
    medium, system = setting.medium, setting.system
    equations = Equations(
        plan.totals.cell, plan.wiring, medium.operators, tuple(setting.p), setting.uniform
    )

    def rates(x: Fields) -> Fields:
        return equations.rates(x, plan.names, setting.amounts)

    def inverse(factor: Array, x: Fields) -> Callable[[Fields], Fields]:
        # Near the homogeneous state the per-mode inverse is exact, and one iteration is enough.
        shifted = dataclasses.replace(
            system, a=(-factor * system.a).at[0].add(jnp.eye(system.states))
        )
        modal, jacobian = medium.solver(shifted), jax.linearize(rates, x)[1]
        return lambda right: krylov_solve(
            lambda v: modal(v - factor * jacobian(v)), modal(right), 0.45, 200
        )

    def allowed_error(before: Fields, after: Fields) -> Array:
        # Relative to the deviation, or a long step would damp a perturbation that should grow.
        uniform = spread_over(setting.uniform, before)
        moved = (
            jnp.maximum(jnp.abs(before - uniform), jnp.abs(after - uniform))
            .reshape(len(before), -1)
            .max(axis=1)
        )
        rounding = 100 * jnp.finfo(x.dtype).eps * (jnp.abs(setting.uniform) + moved.max())
        return spread_over(setting.tolerance * moved + rounding + jnp.finfo(x.dtype).tiny, before)

    drift, args = diffrax.ODETerm(lambda t, x, _: rates(x)), Helpers(inverse, allowed_error)
    options: dict = {
        "t0": jnp.zeros_like(span),
        "t1": span,
        "dt0": first,
        "y0": x,
        "args": args,
        "throw": False,
        "adjoint": diffrax.ForwardMode(),
    }
    if plan.noisy:
        shape = jax.ShapeDtypeStruct((setting.noise_weights.shape[1], *x.shape[1:]), x.dtype)

        def diffusion(t: Any, x: Fields, _: object) -> lineax.FunctionLinearOperator:
            def kicked(kicks: Array) -> Fields:
                total = dict(zip(plan.names, setting.amounts, strict=True))
                for name, kick in zip(
                    plan.noisy, jnp.tensordot(setting.noise_weights, kicks, 1), strict=True
                ):
                    total[name] = total.get(name, 0) + kick
                return equations.rates(x, list(total), list(total.values()))

            return lineax.FunctionLinearOperator(
                jax.linearize(kicked, jnp.zeros(shape.shape, x.dtype))[1], shape
            )

        path = diffrax.UnsafeBrownianPath(shape, jax.random.fold_in(key, frame))
        terms: Any = diffrax.MultiTerm(drift, diffrax.ControlTerm(diffusion, path))
        solution = diffrax.diffeqsolve(terms, Midpoint(), max_steps=None, **options)
    else:
        control = diffrax.PIDController(
            0.0, 1.0, norm=lambda e: jnp.abs(e).max(), dtmin=span * 1e-14, force_dtmin=False
        )
        solution = diffrax.diffeqsolve(
            drift, Rosenbrock(), stepsize_controller=control, max_steps=_STEPS_IN_A_FRAME, **options
        )
    assert solution.ys is not None
    x = solution.ys[0]
    ok = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(x).all()
    return (
        x,
        equations.read(plan.readouts, x, plan.names, setting.amounts),
        solution.stats["num_accepted_steps"],
        ok,
    )
