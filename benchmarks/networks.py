"""Large reaction networks, as a model file, as SBML and as NumPy functions."""

from pathlib import Path

import numpy as np
import scipy.integrate


class Network:
    """Random conversions and bindings, by mass action or Michaelis-Menten kinetics.

    The last fifth of the species are complexes of two others. Without `closed`, species are made
    and decay; with it, each of four families keeps its total.
    """

    def __init__(self, states: int, reactions: int, closed: bool, diffusing: int = 3) -> None:
        rng = np.random.default_rng(0)
        simple = states - states // 5
        steps = [([i], [(i + 4) % (simple - simple % 4)]) for i in range(simple)]
        steps += [([i % 4], [i]) for i in range(simple - simple % 4, simple)]
        for i in range(simple, states):
            pair = rng.choice(simple, 2, replace=False).tolist()
            steps += [(pair, [i]), ([i], pair)]
        if not closed:
            steps += [step for i in range(0, simple, 3) for step in (([], [i]), ([i], []))]
        while len(steps) < reactions:
            a, b = rng.choice(simple // 4, 2, replace=False) * 4 + rng.integers(4)
            steps.append(([int(a)], [int(b)]))
        self.states, self.steps, self.diffusing = states, steps, diffusing
        self.k, self.half = rng.uniform(0.5, 2, (2, len(steps)))
        self.saturates = np.array([len(a) == len(b) == 1 for a, b in steps])
        self.saturates &= np.arange(len(steps)) >= simple
        self.stoichiometry = np.zeros((states, len(steps)))
        self._reactants = np.full((2, len(steps)), states)
        for j, (reactants, products) in enumerate(steps):
            self.stoichiometry[reactants, j] -= 1
            self.stoichiometry[products, j] += 1
            self._reactants[: len(reactants), j] = reactants

    def rates(self, x: np.ndarray) -> np.ndarray:
        a, b = np.append(x, 1)[self._reactants]
        return self.stoichiometry @ (self.k * a * b / np.where(self.saturates, self.half + a, 1))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        a, b = np.append(x, 1)[self._reactants]
        slopes, rows = np.zeros((len(a), self.states + 1)), np.arange(len(a))
        by_first = np.where(self.saturates, self.half / (self.half + a) ** 2, b)
        slopes[rows, self._reactants[0]] = self.k * by_first
        slopes[rows, self._reactants[1]] = self.k * a
        return self.stoichiometry @ slopes[:, :-1]

    def settled(self, time: float, rtol: float, atol: float) -> np.ndarray:
        """The state that LSODA reaches from the start."""
        return scipy.integrate.solve_ivp(
            lambda _, x: self.rates(x),
            (0, time),
            np.ones(self.states),
            "LSODA",
            jac=lambda _, x: self.jacobian(x),
            rtol=rtol,
            atol=atol,
        ).y[:, -1]

    @property
    def diffusion(self) -> dict[str, float]:
        return {f"x{i}": 1.0 + i % 3 for i in range(self.diffusing)}

    def _law(self, j: int) -> tuple[str, dict[str, float]]:
        law = "*".join([f"k{j}", *(f"x{i}" for i in self.steps[j][0])])
        if not self.saturates[j]:
            return law, {f"k{j}": self.k[j]}
        law += f"/(K{j} + x{self.steps[j][0][0]})"
        return law, {f"k{j}": self.k[j], f"K{j}": self.half[j]}

    def write_model_file(self, path: Path) -> None:
        laws = [self._law(j) for j in range(len(self.steps))]
        lines = ["[parameters]", *(f"{k} = {v}" for _, own in laws for k, v in own.items())]
        lines.append("[reactions]")
        for j, sides in enumerate(self.steps):
            scheme = " -> ".join(" + ".join(f"x{i}" for i in side) for side in sides)
            lines.append(f'r{j} = "{scheme}; {laws[j][0]}"')
        lines += ["[diffusion]", *(f"{k} = {v}" for k, v in self.diffusion.items())]
        lines += ["[start]", *(f"x{i} = 1" for i in range(self.states))]
        path.write_text("\n".join(lines))

    def write_sbml(self, path: Path) -> None:
        import libsbml

        document = libsbml.SBMLDocument(2, 4)
        model = document.createModel()
        (place := model.createCompartment()).setId("cell")
        place.setSize(2.0)
        for i in range(self.states):
            (species := model.createSpecies()).setId(f"x{i}")
            species.setCompartment("cell")
            species.setInitialConcentration(1.0)
        for j, (reactants, products) in enumerate(self.steps):
            (reaction := model.createReaction()).setId(f"r{j}")
            reaction.setReversible(False)
            for i in reactants:
                reaction.createReactant().setSpecies(f"x{i}")
            for i in products:
                reaction.createProduct().setSpecies(f"x{i}")
            formula, own = self._law(j)
            (law := reaction.createKineticLaw()).setMath(libsbml.parseL3Formula(f"cell*{formula}"))
            for name, value in own.items():
                (parameter := law.createParameter()).setId(name)
                parameter.setValue(value)
        libsbml.writeSBMLToFile(document, str(path))
