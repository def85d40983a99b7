"""The corpus's files as Python expressions. It shares no code with jaxfilter's readers."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_HILL = {
    "hill": lambda x, k, n: x**n / (k**n + x**n),
    "hill_repression": lambda x, k, n: k**n / (k**n + x**n),
}


class Equations(NamedTuple):
    texts: dict[str, str]  # each state's rate
    params: dict[str, float]
    start: dict[str, float]  # in the order of `texts`

    def evaluator(self, laplacian: Callable[[Any], Any]) -> Callable[[Mapping[str, Any]], list]:
        """The rates on a square grid, from numbers or symbols for the states and parameters."""
        code = compile(f"[{', '.join(self.texts.values())}]".replace("^", "**"), "rates", "eval")
        couplings = {"laplacian": laplacian, "neighbor_mean": lambda w: w + laplacian(w) / 4}
        functions = _HILL | couplings
        return lambda values: eval(code, functions, values)

    def rates(self, params: Mapping[str, float]) -> Callable[[float, np.ndarray], np.ndarray]:
        """The well-mixed cell's f(t, x), as SciPy takes it, with these parameters changed."""
        evaluate, fixed = self.evaluator(lambda _: 0), self.params | dict(params)
        return lambda _, x: np.array(evaluate(fixed | dict(zip(self.texts, x, strict=True))))


def _add_reaction(texts: dict[str, str], used: list[str], made: list[str], rate: str) -> None:
    for sign, names in (("-", used), ("+", made)):
        for name in names:
            texts[name] = f"{texts.get(name, '0')} {sign} ({rate})"


def _add_diffusion(texts: dict[str, str], diffusion: Mapping[str, Any]) -> None:
    for name, rate in diffusion.items():
        texts[name] += f" + {rate}*laplacian({name})"


def read_toml(path: Path) -> Equations:
    file = tomllib.loads(path.read_text("utf-8"))
    texts = file.get("equations", {})
    for reaction in file.get("reactions", {}).values():
        scheme, *rates = reaction.split(";")
        used, made = (
            side.replace("+", " ").split() for side in scheme.replace("<", "").split("->")
        )
        _add_reaction(texts, used, made, " - ".join(f"({rate})" for rate in rates))
    _add_diffusion(texts, file.get("diffusion", {}))
    start = dict.fromkeys(texts, 1.0) | file.get("start", {})
    return Equations(texts, file["parameters"], start)


def read_sbml(path: Path, diffusion: Mapping[str, float]) -> Equations:
    """For one compartment of unit size, and stoichiometries of 1."""
    import libsbml

    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    start = {each.getId(): each.getInitialConcentration() for each in model.getListOfSpecies()}
    texts = dict.fromkeys(start, "0")
    for reaction in model.getListOfReactions():
        used = [each.getSpecies() for each in reaction.getListOfReactants()]
        made = [each.getSpecies() for each in reaction.getListOfProducts()]
        rate = libsbml.formulaToL3String(reaction.getKineticLaw().getMath())
        _add_reaction(texts, used, made, rate)
    _add_diffusion(texts, diffusion)
    params = {each.getId(): each.getValue() for each in model.getListOfParameters()}
    return Equations(texts, params, start)
