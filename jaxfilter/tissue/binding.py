"""A tissue as one model's signals see it: the arrays that compiled code needs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.errors import JaxfilterError
from jaxfilter.kernels.levels import Curve, Levels
from jaxfilter.kernels.system import Eigenvalues, Wiring
from jaxfilter.tissue.base import Operator, Tissue
from jaxfilter.tissue.continuum import Continuum
from jaxfilter.tissue.per_signal import PerSignal, layout
from jaxfilter.tissue.trig import TrigBasis
from jaxfilter.tracing import on_device, real_dtype


class Spectrum(NamedTuple):
    """What is known of the modes. Any of the first three may be missing."""

    parts: tuple[tuple[Array, ...], ...] | None  # for each carrier, terms of its eigenvalues
    levels: Levels | None
    curve: Curve | None
    reach: Float[Array, ""]  # the size of the largest eigenvalue
    has_uniform: Bool[Array, ""]

    def eigenvalues(self) -> Eigenvalues:
        assert self.parts is not None
        return jnp.stack([functools.reduce(jnp.add, terms) for terms in self.parts])


@dataclasses.dataclass(frozen=True, eq=False)
class Binding:
    """`modal` is the tissue whose modes the results are given in, if it has any."""

    wiring: Wiring
    carriers: tuple[Tissue, ...]
    modal: Tissue
    dtype: np.dtype

    def _arrays(self, tree: Any) -> Any:
        def cast(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            wanted = {"f": self.dtype, "c": np.promote_types(self.dtype, np.complex64)}
            return array.astype(wanted.get(array.dtype.kind, array.dtype), copy=False)

        return on_device(jax.tree.map(cast, tree))

    @functools.cached_property
    def has_modes(self) -> bool:
        return isinstance(self.modal, Continuum) or self.modal._basis() is not None

    def require_modes(self) -> None:
        if not self.has_modes:
            raise JaxfilterError(self.modal._why_no_modes())

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        spectra, levels, curve = self.modal._spectra(self.carriers), None, None
        parts = None if spectra is None else tuple(map(tuple, spectra))
        if len(self.carriers) == 1:
            levels, curve = self.carriers[0]._levels(), self.carriers[0]._curve()
        if parts is not None:
            reach = max(sum(np.abs(term).max() for term in terms) for terms in parts)
            uniform = all((term == 0).any() for terms in parts for term in terms)
            if any(np.iscomplexobj(terms[0]) for terms in parts):
                parts = tuple(tuple(term.astype(complex) for term in terms) for terms in parts)
        else:
            reach, uniform = 1.0 if levels is None else -levels.inner[0], True
        return self._arrays(Spectrum(parts, levels, curve, reach, uniform))  # type: ignore[arg-type]

    @functools.cached_property
    def distinct(self) -> tuple[Spectrum, Int[Array, "*mode"]] | None:
        """Each eigenvalue once, and its place for each mode; None if that would save little."""
        if len(self.carriers) > 1 or not 256 <= self.modal.size <= 2**22:
            return None
        values, index = np.unique(self.modal.eigenvalues, return_inverse=True)
        if len(values) > 0.7 * self.modal.size:
            return None
        values, index = self._arrays((values, index.astype(np.int32)))
        return self.spectrum._replace(parts=((values,),)), index

    @functools.cached_property
    def squared_wavenumbers(self) -> Float[Array, "*mode"]:
        return self._arrays(self.modal._squared_wavenumbers())

    @functools.cached_property
    def basis(self) -> Any:
        return self._arrays(self.modal._checked_basis(False))

    @functools.cached_property
    def operators(self) -> tuple[Operator, ...]:
        return self._arrays(tuple(carrier._operator() for carrier in self.carriers))

    @functools.cached_property
    def chebyshev(self) -> Any:
        """The polynomial filter of a large undirected graph."""
        import scipy.sparse

        from jaxfilter.tissue.chebyshev import Chebyshev
        from jaxfilter.tissue.graphs import Graph
        from jaxfilter.tissue.sparse import sparse_operator

        assert isinstance(self.modal, Graph)
        lowest = self.modal._lowest or -1.0
        mapped = scipy.sparse.eye_array(self.modal.size) - self.modal._symmetric * (2 / lowest)
        return self._arrays(Chebyshev(sparse_operator(mapped.tocsr()), self.modal._balance, lowest))  # type: ignore[arg-type]


def bind(tissue: Tissue, signals: tuple[tuple[str, str], ...]) -> Binding:
    """Route each signal, given as (name, kind), through `tissue`."""
    if not isinstance(tissue, Tissue):
        raise JaxfilterError(
            f"Expected a tissue, such as jf.grid((40, 40)), not {type(tissue).__name__}."
        )
    return _bind(tissue, signals, real_dtype())


@functools.lru_cache(maxsize=32)
def _bind(tissue: Tissue, signals: tuple[tuple[str, str], ...], dtype: np.dtype) -> Binding:
    if isinstance(tissue, PerSignal):
        tissue._check([name for name, _ in signals])
    routes = [tissue._route(name, kind) for name, kind in signals]
    carriers = tuple(dict.fromkeys(route.carrier for route in routes)) or (layout(tissue),)
    wiring = Wiring(
        tuple(route.row_sum for route in routes),
        tuple(route.slope for route in routes),
        tuple(carriers.index(route.carrier) for route in routes),
    )
    return Binding(wiring, carriers, _modal_tissue(carriers, layout(tissue)), dtype)


def _modal_tissue(carriers: tuple[Tissue, ...], cells: Tissue) -> Tissue:
    if len(carriers) == 1:
        return carriers[0]
    if all(carrier._boundaries for carrier in carriers):
        bases = {carrier._basis() for carrier in carriers}
        if len(bases) == 1 and isinstance(bases.pop(), TrigBasis):
            return cells if cells in carriers else carriers[0]
    from jaxfilter.tissue.shared import Shared

    return Shared(carriers, cells)
