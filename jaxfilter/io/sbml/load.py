"""`load_sbml`: a model from an SBML file, with the coupling between cells that the user adds."""

from collections.abc import Mapping

from jaxfilter.cell.model import Labels, Model
from jaxfilter.cell.parameter_notes import ParameterNotes
from jaxfilter.cell.text_models import text_model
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
    """Load a model from an SBML file, and couple its cells by diffusion or contact.

    SBML describes one well-mixed cell, so the coupling is given here. Species are concentrations,
    or amounts if they have only substance units. Reactions are kept as reactions. Their rates and
    the assignment rules become readouts, and a local parameter k of reaction R is named R_k. This
    function needs the `sbml` extra.

    Args:
        path: The SBML file.
        diffusion: The diffusion rate of each named species. Species X gets a parameter D_X.
        contact: For each named parameter, the species whose mean over the neighbours replaces it.
        time: For a model with timed stimuli, the time at which to freeze it, in the model's unit.
            The cell is integrated to this time with its events. The states reached become the
            initial state, and the parameters and the time keep the values that they have then.

    Returns:
        The `Model`.

    Raises:
        JaxfilterError: If libSBML is not installed, the file is not valid SBML, a name is unknown,
            or the model has timed stimuli and `time` is not given. Also if it needs an unsupported
            feature: delays, algebraic rules, fast reactions, or events that states trigger.

    Examples:
        >>> import jaxfilter as jf
        >>> with open("decay.xml", "w") as file:
        ...     _ = file.write('''
        ... <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
        ... <listOfCompartments><compartment name="cell"/></listOfCompartments>
        ... <listOfSpecies><species name="X" compartment="cell" initialAmount="1"/></listOfSpecies>
        ... <listOfReactions><reaction name="decay" reversible="false">
        ... <listOfReactants><speciesReference species="X"/></listOfReactants>
        ... <kineticLaw formula="0.1 * X"/></reaction></listOfReactions>
        ... </model></sbml>''')
        >>> model = jf.load_sbml("decay.xml", diffusion={"X": 2.0})
        >>> model.states, model.params["D_X"]
        (('X',), 2.0)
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
    from jaxfilter.io.sbml import chemistry, document, snapshot, translation

    try:
        source = document.read(file)
        model = source.getModel()
        cell = snapshot.snapshot_at(translation.translate(model), time)
        cell.couple(diffusion or {}, contact or {})
        names = {p.getId(): p.getName() for p in model.getListOfParameters()}
        meanings = {k: names[k] for k in cell.parameters if names.get(k, k) != k}
        meanings |= {
            f"D_{k}": f"diffusion of {k}" for k in diffusion or {} if f"D_{k}" in cell.parameters
        }
        labels = Labels(
            model.getName() or model.getId() or file.stem, meanings=ParameterNotes(meanings)
        )
        equations, tables = chemistry.tables(cell)
        start = cell.start | (cell.start_formulas() if time is None else {})
        return text_model(equations, cell.readouts, cell.parameters, start, labels, tables)
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None
    except RecursionError:
        raise JaxfilterError(f"{file}: Its formulas are nested too deeply. Flatten them.") from None
