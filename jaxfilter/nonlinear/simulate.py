"""`simulate`: time courses of the nonlinear tissue, with or without noise."""

import dataclasses
from collections.abc import Mapping, Sequence, Sized

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.inputs import Noise, sources
from jaxfilter.cell.linearize import Structure, linearize
from jaxfilter.cell.model import Model, Packed, definition_of
from jaxfilter.cell.molecular_noise import molecular_noise_of
from jaxfilter.errors import JaxfilterError, join_names, match_name, short_repr
from jaxfilter.filtering.linear_tissue import NO_SOURCES, LinearTissue, TissueModel
from jaxfilter.filtering.steady_pattern import as_inputs
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.nonlinear.deterministic import DeterministicIntegrator
from jaxfilter.nonlinear.held_cells import Held, HeldState, as_holds
from jaxfilter.nonlinear.langevin import Compartments
from jaxfilter.nonlinear.memory_use import explicit_numbers, implicit_numbers
from jaxfilter.nonlinear.ode import SimulationData, SimulationSpec, read
from jaxfilter.nonlinear.schedule import Function, InputSchedule
from jaxfilter.nonlinear.stochastic import StochasticIntegrator
from jaxfilter.nonlinear.tissue_equations import TissueArrays, input_deviations
from jaxfilter.reporting.progress import progress_bar
from jaxfilter.runtime.precision import float64_scope, is_safe_in_float32, to_default_precision
from jaxfilter.runtime.tracing import as_real, compiled, real_dtype
from jaxfilter.runtime.xla import Work, is_eager
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import arguments, limits

_FLOAT32_TOLERANCE = 2e-5  # the least that float32 can meet


@dataclasses.dataclass(frozen=True, repr=False)
class Trajectory:
    """A time course of a tissue, as `simulate` returns it.

    Attributes:
        times: the time of each frame, of shape (frames,).
        state: an array for each readout that was kept, by name, of shape (frames, *tissue.shape).
            `state[name][i]` is the field at `times[i]`.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> course = jf.simulate(model, jf.ring(32), {"source": 1.0}, times=[1, 2])
        >>> print(course.times, course.state["c"].shape)
        [1. 2.] (2, 32)
    """

    times: Float[np.ndarray, " frame"]
    state: dict[str, Float[np.ndarray, "frame *cell"]]

    def __repr__(self) -> str:
        return (
            f"Trajectory({len(self.times)} frames to time {self.times[-1]:g}; "
            f"{join_names(self.state)})"
        )


def simulate(
    model: Model,
    tissue: Tissue,
    inputs: Mapping[str, ArrayLike | Function] | None = None,
    *,
    times: ArrayLike | Sequence[float],
    initial: Mapping[str, ArrayLike] | None = None,
    held: Held | None = None,
    perturbation: float = 0.0,
    noise: Sequence[Noise] | None = None,
    seed: int = 0,
    readouts: Sequence[str] | None = None,
    tolerance: float = 1e-4,
    step: float | None = None,
    progress: bool | None = None,
    steady: str = "flow",
) -> Trajectory:
    """Integrate the nonlinear tissue in time from 0, with or without noise.

    Without noise the steps are adaptive, and the method follows the stiffness: explicit
    Runge-Kutta, Runge-Kutta-Chebyshev or Rosenbrock. With noise it is the linearly implicit
    midpoint rule.

    Args:
        model: the cell. Its homogeneous steady state may be unstable.
        tissue: how the cells are joined.
        inputs: by the name of each input, a number or a field of actual values that is switched on
            at time 0; or a function of the time that gives one.
        times: when to keep a frame, in rising order and in the model's unit of time.
        initial: a value or field for some states. The others begin at the homogeneous steady state,
            or at the model's start if it has none or sets them aside.
        held: for some states, (cells, value): in those cells the state is clamped at that value or
            field. The cells are a mask, indices or ids.
        perturbation: the standard deviation of random noise added to the initial states.
        noise: independent white-noise inputs in every cell (Ito), as for `Filter.variance`. A
            weight sets the strength: [{"u": 0.01}]. `Molecular` gives the chemical Langevin
            equation.
        seed: for the perturbation and the noise.
        readouts: the names of those to keep; all by default.
        tolerance: on each step's error, as a share of each state's own size, or of its deviation
            from the homogeneous state if that is less. It applies without noise.
        step: a fixed time step with noise. By default the steps follow the tissue's time scales.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        steady: which homogeneous steady state, "flow" or "nearest", as for `analyze`.

    Returns:
        A `Trajectory` of NumPy arrays, with a frame for each of `times`.

    Raises:
        JaxfilterError: if the solution blows up or stalls, an argument is not valid, the frames do
            not fit in memory, or the call is under `jit`, `vmap` or `grad`.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> course = jf.simulate(model, jf.ring(32), {"source": 1.0}, times=[1, 2])
        >>> print(" ".join(f"{value:.2f}" for value in course.state["c"][:, 0]))  # 1 - exp(-t)
        0.63 0.86
    """
    if not is_eager():
        raise JaxfilterError(
            "simulate cannot run under jit, vmap or grad. For derivatives, use solve."
        )
    seed, frames = arguments.as_seed(seed), _checked_times(times)
    definition, geometry = definition_of(model), geometry_of(tissue)
    tissue_model = TissueModel.of(definition, geometry)
    wanted = [] if readouts is None else arguments.as_names(readouts, "The readouts")
    kept = tuple(match_name(name, model.readouts, "readout") for name in wanted or model.readouts)
    inputs = as_inputs(inputs)
    perturbation, progress = (
        arguments.not_negative(perturbation, "The perturbation"),
        arguments.as_progress(progress),
    )
    if noise is None or (isinstance(noise, Sized) and not len(noise)):
        noise = None
    else:
        sources(definition.cell, noise)
    needed = 8 * len(frames) * len(kept) * tissue.size
    limits.require_memory(needed, "Keeping these frames", "Ask for fewer times or readouts.")
    states = len(model.states)
    numbers = (implicit_numbers if noise else explicit_numbers)(states)
    tissue_model.solver.require_room(numbers + len(frames) * len(kept), "Simulating")
    has_room = limits.fits_in_memory(needed + 8 * implicit_numbers(states) * tissue.size)
    tolerance = arguments.positive(tolerance, "The tolerance")
    step = None if step is None else arguments.positive(step, "The step")
    search = tissue_model.root_search(steady)
    linear = tissue_model.linearize_checked(definition, search, cell_only=True)
    with float64_scope():
        uniform = _uniform_state(linear)
        x = _initial(model, tissue, uniform, {} if initial is None else initial, perturbation, seed)
        holds = as_holds(definition.cell, geometry, held)
        x = _pinned(model, x, holds)
    sizes = np.abs(x).reshape(len(x), -1).max(axis=1)
    is_timed = bool(_constant_and_varying(inputs, tissue.shape)[1])  # float32 is too coarse a clock
    is_delicate = linear.needs_float64 is True or tolerance < _FLOAT32_TOLERANCE or is_timed
    with float64_scope(is_delicate or not is_safe_in_float32(sizes, perturbation)):
        spec, data = _problem(linear, inputs, kept, noise, holds, tolerance)
        x = as_real(x)
        breakpoints = spec.schedule.breakpoints(frames[-1]) if spec.schedule else np.zeros(0)
        given = spec, jax.device_put(data)
        integrator = (
            StochasticIntegrator(*given, x, tissue_model.solver, step, seed)
            if noise
            else DeterministicIntegrator(*given, x, frames[-1], has_room)
        )
        state = np.empty((len(kept), len(frames), *tissue.shape), real_dtype())
        with progress_bar("simulate", "frames", len(frames), progress) as report:
            for index, time in enumerate(frames):
                for moment in breakpoints[
                    (breakpoints <= time) & (breakpoints > frames[:index].max(initial=0))
                ]:
                    integrator.advance_to(moment, is_breakpoint=True)
                integrator.advance_to(time)
                state[:, index] = read(*given, integrator.x, as_real(time))
                report(1)
    return Trajectory(frames, to_default_precision(dict(zip(kept, state, strict=True))))


def _problem(
    linear: LinearTissue,
    inputs: Mapping[str, ArrayLike | Function] | None,
    readouts: tuple[str, ...],
    noise: Sequence[Noise] | None,
    holds: dict[str, HeldState],
    tolerance: float,
) -> tuple[SimulationSpec, SimulationData]:
    """Split a simulation into its static part and its arrays."""
    definition, tissue_model = linear.definition, linear.tissue_model
    assert tissue_model.geometry is not None
    fields, functions = _constant_and_varying(inputs, tissue_model.geometry.shape)
    schedule = InputSchedule(definition, tissue_model.geometry, functions) if functions else None
    driven, molecular = (sources(definition.cell, noise) if noise else NO_SOURCES).apart()
    spec = SimulationSpec(_without_totals(tissue_model.structure), driven.names, readouts, schedule)
    p, uniform = definition.numbers()[0], _uniform_state(linear)
    return spec, SimulationData(
        arrays=TissueArrays.of(tissue_model.solver),
        p=p,
        uniform=uniform,
        system=_linearized(spec.structure, p, uniform),
        deviations=input_deviations(linear, fields),
        holds=holds,
        noise_weights=as_real(driven.weights or np.zeros((0, 1))),
        compartments=None
        if molecular is None
        else _volumes(tissue_model, uniform, float(molecular) ** -2),
        tolerance=as_real(tolerance),
    )


def _constant_and_varying(
    inputs: Mapping | None, shape: tuple[int, ...]
) -> tuple[Mapping | None, dict[str, Function]]:
    """Split the inputs into constant fields and functions of time."""
    if not isinstance(inputs, Mapping):
        return inputs, {}
    functions = {name: value for name, value in inputs.items() if callable(value)}
    fields = {
        k: np.full(shape, v) if np.isscalar(v) and not isinstance(v, str) else v
        for k, v in inputs.items()
    }
    return {name: field for name, field in fields.items() if name not in functions}, functions


def _volumes(tissue_model: TissueModel, uniform: Array, volume: float) -> Compartments:
    molecules = molecular_noise_of(tissue_model.totals.cell)
    molecules.warn_if_few(np.asarray(uniform), volume)
    return Compartments.of(tissue_model.solver, molecules, volume)


def _pinned(model: Model, x: Array, holds: Mapping[str, HeldState]) -> Array:
    fields = zip(model.states, x, strict=True)
    return as_real([np.where(*holds[k], field) if k in holds else field for k, field in fields])


def _without_totals(structure: Structure) -> Structure:
    """Drop the conservation laws.

    The equations obey them, so the steppers need not know of them.
    """
    cell, row_sums = structure.totals.cell, structure.totals.row_sums
    free = tuple(range(len(cell.states)))
    return structure._replace(totals=ConservationLaws(cell, row_sums, free, (), ()))


def _uniform_state(linear: LinearTissue) -> Array:
    """Return the homogeneous steady state, or the model's start if it has none."""
    start, aside = linear.definition.start, linear.totals.aside
    steady = np.asarray(linear.state.values)[: len(start)]
    uniform = np.where(np.isin(range(len(start)), aside), np.asarray(start), steady)
    return as_real(uniform if np.isfinite(uniform).all() else start)


def _checked_times(times: ArrayLike | Sequence[float]) -> np.ndarray:
    frames = np.array(arguments.as_numbers(times, "The times"), float, ndmin=1)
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
    uniform: Array,
    given: Mapping[str, ArrayLike],
    perturbation: float,
    seed: int,
) -> Array:
    """Return the fields at time 0: those given, the rest uniform, and the random perturbation."""
    if not isinstance(given, Mapping):
        raise JaxfilterError(
            f'Give each initial field by its state, as in {{"{model.states[0]}": field}}, '
            f"not {short_repr(given)}."
        )
    x = np.multiply.outer(uniform, np.ones(tissue.shape))
    for name, values in given.items():
        on_cells = geometry_of(tissue).layout.on_cells(values)
        field = arguments.as_field_or_number(tissue.shape, on_cells, f"The initial {name}")
        if field.shape != tissue.shape:
            raise JaxfilterError(f"The initial {name} must be one field, with no batch axes.")
        x[model.states.index(match_name(name, model.states, "state"))] = field
    if perturbation:
        x += np.random.default_rng(seed).normal(0, perturbation, x.shape)
    return as_real(x)


@compiled("structure", work=Work.LIGHT)
def _linearized(structure: Structure, p: Packed, uniform: Array) -> ModeDynamics:
    """Linearize for the preconditioner, which may take a derivative that is not finite as 0."""
    system = linearize(structure, uniform, tuple(p)).system
    return jax.tree.map(lambda parts: jnp.where(jnp.isfinite(parts), parts, 0), system)
