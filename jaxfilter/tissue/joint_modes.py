"""Simultaneous diagonalization of the different operators that a model's signals use."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.decomposition import decompose
from jaxfilter.tissue.geometry import Basis, Geometry
from jaxfilter.tissue.graph_laplacian import MAX_DECOMPOSED_CELLS, Graph

_NOT_SHARED = (
    "the model's signals do not share their modes on this tissue, as happens when diffusion and "
    "contact act together on an irregular graph, or a flow meets an edge that is not periodic"
)


class JointModes(Geometry):
    """Several operators on the same cells as one geometry, which has modes if they all commute."""

    def __init__(self, carriers: Sequence[Geometry], layout: Geometry) -> None:
        self._carriers, self._layout = tuple(carriers), layout
        super().__init__(layout.title, layout.shape, layout.spacing, *(c.key for c in carriers))

    @functools.cached_property
    def _modes(self) -> tuple[np.ndarray | None, Basis | None, str]:
        """Each carrier's eigenvalues and the shared basis, or two Nones and the reason for that."""
        matrices = [carrier.matrix() for carrier in self._carriers]
        for a, b in itertools.combinations(matrices, 2):
            # The commutator must vanish up to rounding error.
            if abs(a @ b - b @ a).max() > 1e-12 * abs(a).max() * abs(b).max():
                return None, None, _NOT_SHARED
        graphs = [carrier for carrier in self._carriers if isinstance(carrier, Graph)]
        wanted = all(g.decomposed for g in graphs) if graphs else self.size <= MAX_DECOMPOSED_CELLS
        if not wanted or len(self.shape) > 1:
            return None, None, "the modes that the signals share were not found for this tissue"
        found = decompose([matrix.toarray() for matrix in matrices])
        if found.basis is None:
            return None, None, f"the tissue {found.problem}"
        return found.eigenvalues, found.basis, ""

    @property
    def positions(self) -> np.ndarray | None:
        return self._layout.positions

    def eigenvalue_parts(self) -> list[np.ndarray]:
        return self.spectra(self._carriers)[0]

    def spectra(self, carriers: Sequence[Geometry]) -> list[list[np.ndarray]]:
        if (spectra := self._modes[0]) is None:
            raise JaxfilterError(self.why_no_modes())
        return [[values] for values in spectra]

    def squared_wavenumbers(self) -> np.ndarray:
        first = self._carriers[0]
        return np.abs(self.eigenvalues) / first.diffusivity

    def basis(self, real: bool = False) -> Basis | None:
        return self._modes[1]

    def why_no_modes(self) -> str:
        return f"There are no per-mode results: {self._modes[2]}. `apply` and `stable` still work."
