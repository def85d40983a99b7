"""`analyze`: from a model and a tissue to a `Filter`."""

from jaxfilter.cell.model import Model, definition_of
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_flag


def analyze(model: Model, tissue: Tissue, *, throw: bool = True, steady: str = "flow") -> Filter:
    r"""Linearize a tissue of identical cells about its homogeneous steady state.

    The result is a spatial filter. The spatial mode whose Laplacian eigenvalue is $λ$ follows the
    state-space model

    $$
    dx/dt = A(λ) x + B(λ) u, \quad y = C(λ) x + D(λ) u
    $$

    for small deviations $x$ of the states, $u$ of the inputs and $y$ of the readouts. Instability
    is a finding, reported in `stable` and `status`. The call works under `jax.jit`, `jax.vmap` and
    `jax.grad`.

    Args:
        model: the cell, as from `load_model`.
        tissue: how the cells are joined, as from `grid` or `load_tissue`.
        throw: if False, neither this call nor the filter's methods raise an error for a missing or
            unstable steady state. Such results are NaN, with no derivative, and `status` says why.
            Compiled code then needs no call back to the host.
        steady: which steady state. "flow" takes the one at which the well-mixed cell comes to rest
            from the model's start, or the one inside its limit cycle. "nearest" takes the root that
            Newton's method finds from the start, stable or not.

    Returns:
        A `Filter`, whose methods give each mode's gain, variance and growth rate.

    Raises:
        SteadyStateError: if no steady state is found, or the equations have no finite derivative
            there.
        JaxfilterError: if an argument is of the wrong kind, or the tissue cannot carry the model's
            signals.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> print(filt.status, f"{filt.steady_state['sox9']:.2f}", filt.passband("sox9", "u").kind)
        ok 10.18 bandpass
    """
    definition, throw = definition_of(model), as_flag(throw, "throw")
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    linear = tissue_model.linearize_checked(definition, tissue_model.root_search(steady))
    return Filter(ResultGuard(linear, throw).require_steady_state(linear), throw)
