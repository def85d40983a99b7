"""Construction of a `Model` from the tables of a model file."""

from jaxfilter.cell.cell import Values
from jaxfilter.cell.inputs import input_name
from jaxfilter.cell.model import Labels, Model, Start, assemble, definition_of
from jaxfilter.cell.reactions import NO_CHEMISTRY, Chemistry, parse_reaction
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError, match_name, warn


def text_model(
    equations: dict[str, str],
    readouts: dict[str, str],
    parameters: Values,
    start: Start,
    labels: Labels,
    chemistry: Chemistry = NO_CHEMISTRY,
) -> Model:
    """Build and validate a model whose equations and reactions are given as text."""
    states = _states(equations, parameters, start, chemistry)
    if not states:
        raise JaxfilterError(
            'There are no [equations] or [reactions]. Give one for each state, as in u = "1 - u".'
        )
    cell = TextCell(states, equations, readouts, list(parameters), chemistry)
    built = assemble(cell, parameters, start, labels)
    if labels.readout is not None:
        match_name(labels.readout, built.cell.readouts, "readout")
    if labels.input is not None:
        input_name(built.cell, labels.input)
    return built.model()


def _states(
    equations: dict[str, str], parameters: Values, start: Start, chemistry: Chemistry
) -> list[str]:
    """List the states in order of first appearance.

    A model with reactions or diffusion takes the order of [start] instead, if that lists every
    state.
    """
    reactions = (parse_reaction(*entry, parameters) for entry in chemistry.reactions.items())
    states = list(dict.fromkeys([*(name for r in reactions for name in r.changes), *equations]))
    unplaced = [name for name in chemistry.diffusion if name not in states]
    for name in unplaced:
        if states and name not in start:
            match_name(name, states, "species", " under [diffusion]")
    states += unplaced
    first: dict[str, str] = {}
    for name in states if chemistry.reactions else ():
        twin = first.setdefault(name.casefold(), name)
        if name != twin and name not in start and name not in equations:
            warn(
                f"The species {twin} and {name} differ only in case. "
                "If both are meant, give each a [start]."
            )
    return list(start) if any(chemistry) and set(start) == set(states) else states


def written_cell(model: Model) -> TextCell:
    """Return the model's `TextCell`, or raise if the model is made of Python functions."""
    if not isinstance(cell := definition_of(model).cell, TextCell):
        raise JaxfilterError(
            f"{model.name} is made of Python functions, which a model file cannot hold. "
            "Store `model.params`, or write its equations as a model file."
        )
    return cell
