"""Write an SBML model's reactions and diffusion as the tables of a model file."""

import re
from collections import Counter

from jaxfilter.cell.reactions import Chemistry
from jaxfilter.io.sbml.model import SbmlReaction
from jaxfilter.io.sbml.snapshot import SbmlSnapshot


def tables(cell: SbmlSnapshot) -> tuple[dict[str, str], Chemistry]:
    """Return the remaining equations, and the reactions and diffusion that replace the others.

    Rates are per unit volume of the compartment with the most species. The stoichiometry of a
    species in another compartment is scaled by the ratio of the volumes.
    """
    sizes = {name: size for name, size in cell.system.reacting.items() if name in cell.equations}
    if not sizes:
        return cell.equations, Chemistry({}, {})
    main = Counter(sizes.values()).most_common(1)[0][0]
    reactions = {
        name: _reaction_text(name, reaction, sizes, main, cell)
        for name, reaction in cell.system.reactions.items()
        if any(species in sizes for _, species in (*reaction.reactants, *reaction.products))
    }
    equations, diffusion = {k: v for k, v in cell.equations.items() if k not in sizes}, {}
    for name, rate in cell.diffusion.items():
        if name in sizes and sizes[name] == main:
            diffusion[name] = rate
        elif name in sizes:  # its molecules are not those that a volume counts
            equations[name] = f"{rate}*laplacian({name})"
    return equations, Chemistry(reactions, diffusion)


def _reaction_text(
    name: str, reaction: SbmlReaction, sizes: dict[str, str], main: str, cell: SbmlSnapshot
) -> str:
    """Return a reaction as "reactants -> products; rate". `main` is the reference volume."""
    factors, shown = cell.system.conversion_factors, set(sizes)
    if not reaction.reversible and "-" in cell.readouts.get(name, ""):
        # A constant reactant tells whether a difference in the rate is that of two directions.
        shown |= cell.parameters.keys()

    def term(count: str, species: str) -> str:
        if species in factors:
            count = f"({count}*{factors[species]})"
        if sizes.get(species, main) != main:
            count = f"({count}*{main}/{sizes[species]})"
        elif not re.fullmatch(r"[0-9.]+|\(.*\)", count):
            count = f"({count})"
        return species if count == "1" else f"{count} {species}"

    left, right = (
        " + ".join(term(*entry) for entry in side if entry[1] in shown)
        for side in (reaction.reactants, reaction.products)
    )
    rate = name if main == "1" else f"{name}/{main}"
    return f"{left} {'<->' if reaction.reversible else '->'} {right}".strip() + f"; {rate}"
