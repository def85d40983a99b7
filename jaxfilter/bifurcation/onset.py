"""`onset`: where along one parameter a stable tissue begins to make a pattern."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.bifurcation import continuation
from jaxfilter.bifurcation.continuation import BifurcationPoint, Branch, OnsetKind
from jaxfilter.bifurcation.derivative import with_implicit_derivative
from jaxfilter.bifurcation.monitors import StabilityMonitor, monitor_for
from jaxfilter.bifurcation.result import Onset
from jaxfilter.cell.model import Definition, Model, Packed, definition_of
from jaxfilter.errors import JaxfilterError, UnstableError, match_name, short_repr, warn
from jaxfilter.filtering import explanations
from jaxfilter.filtering.guards import raise_if
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.filtering.status import Status
from jaxfilter.runtime.precision import call_in_float64, float64_scope
from jaxfilter.runtime.tracing import as_real, compiled, concrete_value
from jaxfilter.runtime.xla import Work, is_eager
from jaxfilter.steady.root import Root
from jaxfilter.steady.search import RootSearch, find_root
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_flag, as_numbers, require_finite

_ENTRIES_AT_ONCE = 2**21  # points of a curve, times modes, times the entries of a matrix
_LEAST_MODES = 512  # counted for each point of a curve, in estimating its memory


def onset(
    model: Model,
    tissue: Tissue,
    parameter: str,
    between: Sequence[float],
    *,
    along: Mapping[str, ArrayLike] | None = None,
    throw: bool = True,
    steady: str = "flow",
) -> Onset:
    r"""Find the threshold: the value of one parameter at which the tissue first loses stability.

    The steady state is followed by numerical continuation until a root of some mode reaches the
    imaginary axis, $\max_λ g(λ) = 0$, where $g$ is the growth rate. A lattice or graph is tested in
    its own modes, and a continuum at every wavenumber from its lowest to its highest. The
    threshold, wavelength and frequency have first derivatives in the other parameters.

    Args:
        model: the cell.
        tissue: how the cells are joined. Its modes must be known.
        parameter: the name of the one that changes.
        between: its first value, at which the tissue is stable, and its last: higher or lower.
        along: values of a second parameter, as {"a": values}, for a curve of thresholds.
        throw: if False, a missing threshold is no error: it is NaN, and `kind` says why. On a curve
            it is an error only if all are missing.
        steady: which steady state at the first value, "flow" or "nearest", as for `analyze`.

    Returns:
        An `Onset`, with the threshold, the kind of bifurcation, and what forms past it.

    Raises:
        UnstableError: if the tissue is already unstable at the first value.
        SteadyStateError: if it has no steady state there.
        JaxfilterError: if it is stable throughout, its state cannot be followed, or an argument is
            not valid.

    Examples:
        >>> import jaxfilter as jf
        >>> model, medium = jf.load_model("brusselator"), jf.continuum([0, 3])
        >>> found = jf.onset(model, medium, "b", (2, 4))
        >>> print(found.kind, f"{found.value:.4f}")  # (1 + a / sqrt(D))^2
        turing 3.0833
    """
    definition, throw = definition_of(model), as_flag(throw, "throw")
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    names = definition.cell.parameters
    parameter = match_name(parameter, names, "parameter")
    with float64_scope(is_eager()):
        ends = _checked_ends(between)
        others = [name for name in names if name != parameter]
        curve = {} if along is None else _checked_curve(along, others)
    for values in curve.values():
        limits.require_memory(
            32 * len(values) * (len(definition.start) + 8),
            f"A curve of {len(values):,} thresholds",
            "Give fewer values.",
        )
    branch = Branch(tissue_model.structure, names.index(parameter), definition.formulas)
    search = tissue_model.root_search(steady)
    definition = definition.with_params({parameter: ends[0]})

    def searched(definition: Definition, curve: dict, ends: Array) -> BifurcationPoint:
        monitor = monitor_for(tissue_model.solver)
        return _find_onset(branch, search, definition, curve, ends, monitor)

    point = call_in_float64(searched, definition, curve, ends)
    if not is_eager():
        point = _with_derivatives(branch, definition, curve, point)

    def why(index: int | tuple = ()) -> Exception:
        with jax.core.eval_context(), float64_scope():
            traced = definition, curve, point, ends
            given, values, found, (first, last) = jax.tree.map(concrete_value, traced)
            at = {name: float(column[index]) for name, column in values.items()}
            place = "".join(f"With {name} = {value:.6g}: " for name, value in at.items())
            kind, reached = found.kind[index], f"{parameter} = {found.value[index]:.6g}"
            if kind == OnsetKind.UNSTABLE:
                return _first_end_error(tissue_model, search, given.with_params(at), place, reached)
        if kind == OnsetKind.NONE:
            return JaxfilterError(
                f"{place}There is no threshold: the tissue is stable all the way from {parameter} "
                f"= {first:.6g} to {last:.6g}. Widen the range, or choose another parameter."
            )
        return JaxfilterError(
            f"{place}The steady state is stable up to {reached}, and cannot be followed past it: "
            "it jumps, or the equations have no value or slope there. End the range before that."
        )

    if throw:
        kinds = point.kind if (seen := concrete_value(point.kind)) is None else seen
        missing = kinds >= int(OnsetKind.NONE)
        cause = "No threshold was found in the range"
        point = raise_if(point, missing.all(), cause, lambda: why(0 if curve else ()))
        if seen is not None and missing.any():
            warn(
                f"{missing.sum()} of {missing.size} thresholds are NaN. "
                f"{why(int(missing.argmax()))}"
            )
    return Onset(point, definition, curve, parameter, tissue_model)


def _first_end_error(
    tissue_model: TissueModel, search: RootSearch, definition: Definition, place: str, where: str
) -> Exception:
    """Return the error for a tissue that is not stable at the first end of the range."""
    linear = tissue_model.linearize(definition, search)
    if linear.state.status > Status.UNSTABLE:
        cause = explanations.status_error(linear)
        return type(cause)(f"{place}At the first end, {where}: {cause}")
    detail = (
        "It is between two of the wavenumbers."
        if linear.stable
        else explanations.describe_growth(linear)
    )
    return UnstableError(
        f"{place}The tissue is already unstable at the first end, {where}. {detail} Begin where "
        "it is stable: the range may run downward."
    )


def _checked_ends(between: Sequence[float]) -> Array:
    try:
        ends = as_real(as_numbers(between, "The range"))
    except JaxfilterError:
        ends = as_real([])
    seen = concrete_value(ends)
    if ends.shape != (2,) or (seen is not None and not 0 < abs(seen[1] - seen[0]) < np.inf):
        raise JaxfilterError(
            f"The range is two different finite numbers, as in (1, 50), not {short_repr(between)}."
        )
    return ends


def _checked_curve(along: Mapping[str, ArrayLike], others: list[str]) -> dict[str, Array]:
    if not isinstance(along, Mapping) or len(along) != 1:
        raise JaxfilterError(
            'Give the values of one second parameter, as in along={"a": [1, 2]}, '
            f"not {short_repr(along)}."
        )
    ((name, given),) = along.items()
    name = match_name(name, others, "second parameter")
    values = as_real(as_numbers(given, f"The values of {name}"))
    if values.ndim != 1 or not values.size:
        raise JaxfilterError(f"The values of {name} must be a flat, non-empty list of numbers.")
    require_finite(values, f"The list of values of {name}")
    return {name: values}


def _find_onset(
    branch: Branch,
    search: RootSearch,
    definition: Definition,
    curve: dict,
    ends: Array,
    monitor: StabilityMonitor,
) -> BifurcationPoint:
    """Find one threshold, or a curve of them."""
    if curve:
        return _continue_curve(branch, search, definition, curve, ends, monitor)
    root = find_root(search, definition)
    return _continue_one(branch, *definition.numbers(), root, ends, monitor)


@compiled("branch", work=Work.LIGHT)
def _continue_one(
    branch: Branch, p: Packed, start: Packed, root: Root, ends: Array, monitor: StabilityMonitor
) -> BifurcationPoint:
    return continuation.continue_to_onset(branch, tuple(p), jnp.asarray(start), root, ends, monitor)


@compiled("branch", "search", work=Work.MODERATE)
def _continue_curve(
    branch: Branch,
    search: RootSearch,
    definition: Definition,
    curve: dict,
    ends: Array,
    monitor: StabilityMonitor,
) -> BifurcationPoint:
    """Find a threshold for each value of the second parameter, in batches that fit in memory."""
    each = jax.vmap(
        lambda values: _find_onset(
            branch, search, definition.with_params(values), {}, ends, monitor
        )
    )
    ((name, values),) = curve.items()
    modes = max(_LEAST_MODES, *map(np.size, jax.tree.leaves(monitor)))
    most = limits.working_entries(_ENTRIES_AT_ONCE) // (modes * len(definition.start) ** 2)
    if (batches := -(-len(values) // max(most, 1))) == 1:
        return each(curve)
    # Padded, since a smaller last batch would be compiled too.
    padded = jnp.pad(values, (0, -len(values) % batches), mode="edge").reshape(batches, -1)
    found = jax.lax.map(each, {name: padded})
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(values)], found)


@compiled("branch")
def _with_derivatives(
    branch: Branch, definition: Definition, curve: dict, found: BifurcationPoint
) -> BifurcationPoint:
    def one(values: dict[str, Array], point: BifurcationPoint) -> BifurcationPoint:
        p, start = definition.with_params(values).numbers()
        return with_implicit_derivative(branch, point, tuple(p), jnp.asarray(start))

    return jax.vmap(one)(curve, found) if curve else one({}, found)
