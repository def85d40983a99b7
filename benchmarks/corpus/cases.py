"""Each model of the corpus, with its swept ranges, readout and input."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxfilter as jf
from benchmarks.corpus.equations import Equations, read_sbml, read_toml

SHAPE = (40, 40)  # of the tissue
SIDE = 128  # of the grid of sets
LAYOUTS = ("grid", "scattered")
_MODELS = Path(__file__).with_name("models")


class Case(NamedTuple):
    file: str
    ranges: Mapping[str, tuple[float, float]]
    readout: str
    input: str
    log: bool = False
    unique: bool = False  # whether the cell is known to have one root that it can reach
    signed: bool = False  # whether a root may have negative states
    stiff: bool = False  # whether the baseline is quicker with an implicit method
    diffusion: Mapping[str, float] | None = None  # for an SBML file

    @property
    def name(self) -> str:
        return Path(self.file).stem

    def model(self) -> "jf.Model":
        if self.diffusion is None:
            return jf.load_model(_MODELS / self.file)
        return jf.load_sbml(_MODELS / self.file, diffusion=self.diffusion)

    def equations(self) -> Equations:
        """The same file, read without jaxfilter."""
        if self.diffusion is None:
            return read_toml(_MODELS / self.file)
        return read_sbml(_MODELS / self.file, self.diffusion)

    def sets(self, layout: str, stride: int = 1) -> Any:
        """The values for `jf.sweep`. A stride keeps one set in `stride` squared."""
        if layout == "scattered":
            return jf.samples(self.ranges, SIDE**2, log=self.log)[kept(layout, stride)]
        spaced = np.geomspace if self.log else np.linspace
        line = kept(layout, stride)[0]
        return {name: spaced(*ends, SIDE)[line] for name, ends in self.ranges.items()}


def kept(layout: str, stride: int) -> tuple[slice, ...]:
    """Where the sets of a stride lie among all. The first Sobol points are evenly spread."""
    if layout == "scattered":
        return (slice((SIDE // stride) ** 2),)
    return (slice(stride // 2, None, stride),) * 2


CASES = {
    case.name: case
    for case in (
        Case("collier.toml", {"a": (0.001, 1), "b": (1, 300)}, "n", "r", log=True, unique=True),
        Case("brusselator.toml", {"A": (0.5, 3), "B": (0.5, 6)}, "x", "A", unique=True),
        Case("gierer-meinhardt.toml", {"mu": (0.5, 2), "nu": (0.8, 4)}, "a", "s", unique=True),
        Case("toggle.toml", {"a1": (0.5, 6), "a2": (0.5, 6)}, "x", "a1"),
        Case("gray-scott.toml", {"F": (0.01, 0.1), "k": (0.04, 0.07)}, "u", "k"),
        Case("polarity.toml", {"g": (0.5, 3), "d": (0.5, 2)}, "a", "k0"),
        Case(
            "digits.toml", {"k2": (0.9, 1.1), "s0": (10.8, 12)}, "s", "u", unique=True, signed=True
        ),
        Case("fate-switch.toml", {"a": (0.2, 2), "n": (1.5, 6)}, "x", "b"),
        Case(
            "circadian.xml",
            {"vs": (0.2, 1), "vd": (0.5, 2.5)},
            "PN",
            "vs",
            unique=True,
            diffusion={"P0": 0.5, "P2": 0.1},
        ),
        Case(
            "repressilator.toml",
            {"alpha": (1, 300), "beta": (0.1, 10)},
            "p1",
            "alpha",
            log=True,
            unique=True,
        ),
        Case(
            "pathway.toml",
            {"s": (0.1, 5), "vm": (0.2, 20)},
            "T",
            "s",
            log=True,
            unique=True,
            stiff=True,
        ),
        Case(
            "phosphorylation.toml",
            {"kf": (0.3, 10), "kp": (0.5, 8)},
            "P",
            "k0",
            log=True,
            stiff=True,
        ),
        Case("nodal-lefty.toml", {"vn": (0.3, 6), "vl": (0.1, 6)}, "T", "s", log=True, stiff=True),
    )
}
