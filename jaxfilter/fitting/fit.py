"""`fit`: stable parameters with which a tissue meets its targets."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.inputs import FrozenInput, Input, freeze_inputs, one_source
from jaxfilter.cell.model import Definition, Model, definition_of
from jaxfilter.errors import JaxfilterError, join_names, match_name, short_repr, warn
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.fitting import prominence
from jaxfilter.fitting.base_target import BaseTarget, prepare, wanted
from jaxfilter.fitting.box import ParameterBox, as_box
from jaxfilter.fitting.lm_search import BestPoint, SearchResult, initial_points, search
from jaxfilter.fitting.objective import FitData, FitSpec, SpectralData
from jaxfilter.fitting.pattern_target import Pattern
from jaxfilter.fitting.result import Fit, Optimum, Outcome
from jaxfilter.fitting.targets import PreparedWavelength, Target, Wavelength
from jaxfilter.reporting.progress import progress_bar
from jaxfilter.runtime.precision import runs_in_float64
from jaxfilter.steady.search import RootSearch, SearchMethod, SelectionRule, find_root
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_progress, as_seed, not_negative, whole_number

if TYPE_CHECKING:
    import optax

_FEW_FREE = 32  # with more, a Jacobian by forward mode costs more than reverse gradients
_DISTINCT = 0.1  # of some parameter's range: optima that are closer count as one
_MAX_ALTERNATIVES = 5


@runs_in_float64
def fit(
    model: Model,
    tissue: Tissue,
    targets: BaseTarget | Sequence[BaseTarget],
    *,
    readout: str | None = None,
    input: Input | None = None,
    free: Mapping[str, tuple[float, float]],
    margin: float = 0.0,
    starts: int = 8,
    steps: int = 500,
    seed: int = 0,
    progress: bool | None = None,
    steady: str = "flow",
    optimizer: "optax.GradientTransformation | None" = None,
) -> Fit:
    """Find parameters that meet the targets while the tissue stays stable.

    It minimizes the weighted sum of the targets' squared residuals within the bounds, under the
    constraint that every mode's growth rate is below `-margin`. It runs in float64.

    Args:
        model: the cell. Its own parameter values are one of the starts.
        tissue: how the cells are joined.
        targets: one or a list of `Wavelength`, `Passband`, `GainCurve`, `MaxVariance`, `Pattern`
            and `Target`.
        readout: the name of the state or readout that the targets are about.
        input: the input whose gain they are about, as for `Filter.gain`.
        free: (low, high) for each parameter that may change. Positive ranges are searched in the
            logarithm.
        margin: every mode must decay at least at this rate, in 1/time.
        starts: how many run at once. Those that get stuck begin again elsewhere.
        steps: the most steps to take.
        seed: for the starts.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        steady: which steady state, "flow" or "nearest", as for `analyze`.
        optimizer: any of optax's, to run with reverse-mode gradients from one start after another.
            By default Levenberg-Marquardt runs for up to 32 free parameters, and L-BFGS for more.

    Returns:
        A `Fit`, with the best model found. If the targets cannot be met, its `success` is False and
        its `message` says why.

    Raises:
        JaxfilterError: if a name, a bound or a target is not valid, such as a wavelength that the
            tissue cannot hold.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> tissue, free = jf.ring(32), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
        >>> found = jf.fit(model, tissue, jf.Wavelength(16), readout="sox9", input="u", free=free)
        >>> band = jf.analyze(found.model, tissue).passband("sox9", "u")
        >>> print(found.success, f"{band.peak_wavelength:.1f}")
        True 16.0
    """
    definition = definition_of(model)
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    given = list(targets) if isinstance(targets, Sequence) else [targets]
    if not given or not all(isinstance(target, BaseTarget) for target in given):
        raise JaxfilterError(
            f"Give one or more targets, such as jf.Wavelength(12.0), not {short_repr(targets)}."
        )
    margin, seed = not_negative(margin, "The margin, a decay rate,"), as_seed(seed)
    starts = whole_number(starts, "The number of starts")
    steps, progress = whole_number(steps, "The number of steps"), as_progress(progress)
    solver = tissue_model.solver
    if solver.sampled_spectrum is None:
        _ = solver.modes  # without either, there is nothing to fit to
    names, box = as_box(model, free)
    prepared = tuple(prepare(target, solver) for target in given)
    has_field_target = any(isinstance(target, Pattern | Target) for target in prepared)
    sees_every_cell = solver.sampled_spectrum is None or has_field_target
    problem = FitSpec(
        search=None,
        tissue_model=tissue_model.with_geometry_if(sees_every_cell),
        names=names,
        readout=None if readout is None else match_name(readout, model.readouts, "readout"),
        input=_hashable(definition.cell, input),
    )
    _require_room(problem, starts)
    totals = tissue_model.totals
    tables = SpectralData(tissue_model.spectrum, solver.sampled_spectrum)
    steady_search = tissue_model.root_search(steady)
    moves_state = not definition.moving_parameters(totals).isdisjoint(names)
    root = None if moves_state else find_root(steady_search, definition)
    numbers, present = FitData(definition, prepared, box, margin, root), model.params
    current = box.unit(np.array([present[name] for name in names], float))
    first = initial_points(current, starts, seed)
    descend: Callable[..., SearchResult] = search
    if optimizer is not None or len(names) > _FEW_FREE:
        from jaxfilter.fitting import optax_search

        descend = functools.partial(optax_search.search, optimizer)
    # One start without a steady state would hold up the whole batch in a thorough search for it.
    plain = steady_search._replace(effort=SearchMethod.UNDAMPED_NEWTON)
    # Following the flow at every trial costs a hundred times as much as checking the answer once.
    shortcut = RootSearch(totals, SelectionRule.NEAREST, SearchMethod.UNDAMPED_NEWTON)
    stages = [plain if steady_search.may_use_newton else shortcut, steady_search]

    def holds(params: dict[str, float]) -> bool:
        is_guess = stage == shortcut and steady_search.rule == SelectionRule.FLOW
        return not is_guess or _same_state(shortcut, steady_search, definition.with_params(params))

    for stage in stages if moves_state else [None]:
        attempt = dataclasses.replace(problem, search=stage)
        with progress_bar("fit", "steps", steps, progress) as advance:
            found = descend(attempt, tables, numbers, first, steps, advance)
        if found.best.met and holds(_params(names, box, found.best.at.values)):
            break
        if steady_search.may_use_newton and not found.lost_a_state:
            break

    def again(numbers: FitData, places: np.ndarray, steps: int) -> SearchResult:
        return descend(attempt, tables, numbers, places, steps, lambda _: None)

    if found.best.met and any(isinstance(target, Wavelength) for target in prepared):
        prepared = prominence.with_aims(again, numbers, first, found.best)
        if _may_have_other_solutions(names, box, found):
            other = prominence.most_prominent(again, numbers, prepared, first, found, steps)
            if other is not found and holds(_params(names, box, other.best.at.values)):
                found = other
    best = found.best
    outcomes = [_outcome(type(t).__name__, prepared[i], best, i) for i, t in enumerate(given)]
    params = _params(names, box, best.at.values)
    # Within a millionth of its range from a bound, a parameter has in effect reached it.
    at_bounds = {
        k: "lower" if t < 0.5 else "upper"
        for k, t in zip(names, best.unit.tolist(), strict=True)
        if not 1e-6 < t < 1 - 1e-6
    }
    message = _verdict(best, outcomes, at_bounds, margin)
    for outcome, target in zip(outcomes, prepared, strict=True):
        if best.met and isinstance(target, PreparedWavelength):
            is_seen, sentence = prominence.verdict(target, outcome.achieved)
            message += f" {sentence}"
            if not is_seen:
                warn(message)
    return Fit(
        model=model.with_params(params),
        success=best.met,
        message=message,
        params=params,
        outcomes=outcomes,
        growth_rate=float(best.at.growth),
        loss_history=found.history,
        alternatives=[other for other in _alternatives(names, box, found) if holds(other.params)],
        at_bounds=at_bounds,
        undetermined=_undetermined(names, box, best),
    )


def _require_room(problem: FitSpec, starts: int) -> None:
    """Raise an error unless the fit fits in memory.

    Each free parameter adds a derivative of all.
    """
    states, free = len(problem.tissue_model.totals.cell.states), len(problem.names)
    slopes = 1 + min(free, _FEW_FREE)
    each = 300 + 14 * states**2 * slopes + 8 * min(free, _FEW_FREE) * free
    cells = problem.tissue_model.geometry.size if problem.tissue_model.geometry else 0
    limits.require_arrays(
        starts * each + cells * 8 * slopes,
        f"A fit from {starts:,} starts" + f" on {cells:,} cells" * bool(cells),
        "Use fewer starts, free parameters or cells.",
    )


def _may_have_other_solutions(
    names: tuple[str, ...], box: ParameterBox, found: SearchResult
) -> bool:
    """Return whether other parameters may meet the targets too. An optax search cannot tell."""
    has_rivals = any(other.success for other in _alternatives(names, box, found))
    is_known = bool(found.best.at.curvature.size)
    return has_rivals or not is_known or bool(_undetermined(names, box, found.best))


def _same_state(first: RootSearch, second: RootSearch, definition: Definition) -> bool:
    """Return whether two searches find the same steady state, to half of the digits."""
    (x, outcome), (other, its_outcome) = jax.device_get(
        [find_root(search, definition) for search in (first, second)]
    )
    kept, digits = list(first.totals.kept), np.finfo(x.dtype).eps ** 0.5
    close = np.allclose(x[kept], other[kept], digits, digits**2 * np.abs(x[kept]).max())
    return bool(outcome == its_outcome and close)


def _hashable(cell: Cell, input: Input | None) -> str | FrozenInput | None:
    if input is None:
        return None
    source = one_source(cell, input)
    return source.names[0] if isinstance(input, str) else freeze_inputs(source)[0]


def _params(names: tuple[str, ...], box: ParameterBox, values: ArrayLike) -> dict[str, float]:
    """Name the values, clipped to their bounds, which rounding to float32 may have crossed."""
    return dict(zip(names, box.inside(values).tolist(), strict=True))


def _outcome(name: str, target: BaseTarget, best: BestPoint, index: int) -> Outcome:
    achieved = {k: v if np.ndim(v) else float(v) for k, v in best.at.achieved[index].items()}
    error = float(best.at.errors[index])
    met = bool(best.shortfall == 0 and error <= target.tolerance)
    return Outcome(name, wanted(target), achieved, error, met)


def _verdict(
    best: BestPoint, outcomes: list[Outcome], at_bounds: dict[str, str], margin: float
) -> str:
    """Return the message of a `Fit`: that it succeeded, or why not and what to try."""
    if best.met:
        return "The fit is stable and meets every target."
    if np.isnan(best.at.growth):
        remedy = "Widen them, or give the model a closer start."
        return f"No steady state was found within the bounds. {remedy}"
    if np.isinf(best.shortfall):
        remedy = "Check that the input reaches the readout."
        return f"The targets are not finite within the bounds. {remedy}"
    if best.shortfall > 0:
        kind = f"with a margin of {margin:g}" if margin else "that are stable"
        return (
            f"No parameters {kind} were found within the bounds: the lowest growth rate reached is "
            f"{best.at.growth:.4g}. Widen the bounds, or free other parameters."
        )
    widen = f"Widen the bounds of {join_names(at_bounds)}"
    remedy = widen if at_bounds else "Free other parameters"
    missed = "; ".join(str(outcome) for outcome in outcomes if not outcome.met)
    return (
        "No stable parameters within the bounds were found to meet the targets. The closest: "
        f"{missed}. {remedy}, or relax the target."
    )


def _alternatives(names: tuple[str, ...], box: ParameterBox, found: SearchResult) -> list[Optimum]:
    """Return the best other optima that are distinct from the winner and from each other."""
    others, place, kept = found.others, found.best.unit, []
    distinct = np.ones(len(others.unit), bool)
    for _ in range(min(_MAX_ALTERNATIVES, len(distinct))):
        distinct &= np.abs(others.unit - place).max(axis=1) > _DISTINCT
        if not distinct[i := distinct.argmax()]:
            break
        params, place = _params(names, box, others.values[i]), others.unit[i]
        kept.append(Optimum(params, float(others.loss[i]), bool(others.met[i])))
    return kept


def _undetermined(
    names: tuple[str, ...], box: ParameterBox, best: BestPoint
) -> list[dict[str, float]]:
    """Return the Jacobian's null space: directions that hardly change the residuals across the box.

    It is in reduced row echelon form, so that each direction names as few parameters as it can.
    """
    if best.shortfall > 0 or not best.at.curvature.size:
        return []
    squares, directions = np.linalg.eigh(best.at.curvature.astype(float))
    # A direction is flat if crossing the box moves the residuals by under 1e-3, which is a tenth of
    # the default tolerance, or if its curvature is lost in rounding.
    rounding = 100 * np.finfo(best.at.curvature.dtype).eps * squares[-1]
    flat = directions.T[squares < max(1e-6, rounding)]
    for row in range(len(flat)):
        column = np.abs(flat[row]).argmax()
        pivot = flat[row] / flat[row, column]
        flat -= flat[:, column, None] * pivot
        flat[row] = pivot
    result = []
    for direction in (flat * box.widths).tolist():
        largest = max(direction, key=abs)
        steps = zip(names, (step / largest for step in direction), strict=True)
        result.append({name: step for name, step in steps if abs(step) > 1e-3})
    return result
