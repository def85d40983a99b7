"""`analyze`: from a model and a tissue to a `Filter`."""

from jaxfilter.cell.model import Model, definition_of
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_flag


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
    definition, throw = definition_of(model), as_flag(throw, "throw")
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    linear = tissue_model.linearize_checked(definition, tissue_model.root_search(steady))
    return Filter(ResultGuard(linear, throw).require_steady_state(linear), throw)
