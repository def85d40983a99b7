"""The modes that several tissues on the same cells have in common, if they have any."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfilter.tissue.base import Basis, Tissue
from jaxfilter.tissue.dense import DenseBasis, decompose
from jaxfilter.tissue.graphs import DECOMPOSED_CELLS, Graph

_NOT_SHARED = (
    "the model's signals do not share their modes on this tissue, as happens when diffusion and "
    "contact act together on an irregular graph"
)


class Shared(Tissue):
    """Several carriers of signals, seen as one tissue. It has modes if their Laplacians commute."""

    def __init__(self, carriers: Sequence[Tissue], layout: Tissue) -> None:
        self._carriers, self._layout = tuple(carriers), layout
        self._define(layout._title, layout.shape, layout.spacing, *(c._key for c in carriers))

    @functools.cached_property
    def _modes(self) -> tuple[np.ndarray | None, Basis | None, str]:
        matrices = [carrier._matrix() for carrier in self._carriers]
        for a, b in itertools.combinations(matrices, 2):
            if abs(a @ b - b @ a).max() > 1e-12 * abs(a).max() * abs(b).max():
                return None, None, _NOT_SHARED
        graphs = [carrier for carrier in self._carriers if isinstance(carrier, Graph)]
        wanted = all(g._decomposed for g in graphs) if graphs else self.size <= DECOMPOSED_CELLS
        if not wanted or len(self.shape) > 1:
            return None, None, "the modes that the signals share were not found for this tissue"
        found = decompose([matrix.toarray() for matrix in matrices])
        if found.basis is None:
            return None, None, f"the tissue {found.problem}"
        return found.eigenvalues, found.basis, ""

    @property
    def positions(self) -> np.ndarray | None:
        return self._layout.positions

    def _eigenvalue_parts(self) -> list[np.ndarray]:
        spectra = self._modes[0]
        return super()._eigenvalue_parts() if spectra is None else [spectra[0]]

    def _spectra(self, carriers: Sequence[Tissue]) -> list[list[np.ndarray]] | None:
        spectra = self._modes[0]
        return None if spectra is None else [[values] for values in spectra]

    def _squared_wavenumbers(self) -> np.ndarray:
        first = self._carriers[0]
        return np.abs(self.eigenvalues) / (first._diffusivity if isinstance(first, Graph) else 1)

    def _basis(self, real: bool = False) -> Basis | DenseBasis | None:
        return self._modes[1]

    def _why_no_modes(self) -> str:
        return f"There are no per-mode results: {self._modes[2]}. `apply` and `stable` still work."
