"""`load_sbml`. SBML describes one cell, so the user says how its species travel."""

from collections.abc import Mapping

from jaxfilter.cell.equations import text_model
from jaxfilter.cell.meanings import Meanings
from jaxfilter.cell.model import Labels, Model
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import PathLike, existing
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import not_negative


def load_sbml(
    path: PathLike,
    *,
    diffusion: Mapping[str, float] | None = None,
    contact: Mapping[str, str] | None = None,
    time: float | None = None,
) -> Model:
    """A model from an SBML file. It needs the `sbml` extra.

    Species are concentrations, or amounts if they have only substance units. Reactions are kept.
    Their rates and assignment rules are readouts, and a local parameter k of reaction R is R_k.

    Args:
        path: the file.
        diffusion: the rate at which each named species diffuses; species X gets a parameter D_X.
        contact: for each named parameter, the species whose mean over the neighbours replaces it.
        time: for a model with timed stimuli. The cell is run to this time, with its events. Its
            states then are the start, and its parameters and the clock stay as they are then.
    """
    file = existing(path, limits.MODEL_FILE_BYTES)
    time = None if time is None else not_negative(time, "The time")
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise JaxfilterError(
            "Reading SBML needs libSBML. Run: pip install python-libsbml (or, in a clone, pip "
            'install ".[sbml]")'
        ) from None
    from jaxfilter.io.sbml import chemistry, document, moment, translation

    try:
        source = document.read(file)
        model = source.getModel()
        cell = moment.cell_at(translation.translated(model), time)
        cell.couple(diffusion or {}, contact or {})
        names = {p.getId(): p.getName() for p in model.getListOfParameters()}
        meanings = {k: names[k] for k in cell.parameters if names.get(k, k) != k}
        meanings |= {
            f"D_{k}": f"diffusion of {k}" for k in diffusion or {} if f"D_{k}" in cell.parameters
        }
        labels = Labels(model.getName() or model.getId() or file.stem, meanings=Meanings(meanings))
        equations, tables = chemistry.tables(cell)
        start = cell.start | (cell.start_formulas() if time is None else {})
        return text_model(equations, cell.readouts, cell.parameters, start, labels, tables)
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None
    except RecursionError:
        raise JaxfilterError(f"{file}: Its formulas are nested too deeply. Flatten them.") from None
