"""A tissue in which different signals take different routes between the same cells."""

from collections.abc import Mapping

import numpy as np

from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.tissue.base import Basis, Route, Tissue


def per_signal(default: Tissue, tissues: Mapping[str, Tissue]) -> Tissue:
    """Signals named in `tissues` travel there; the others travel in `default`.

    A signal's name is as in `model.signals`, such as "laplacian(bmp)", or just "bmp".
    Wavelengths and positions are those of `default`.
    """
    for name, tissue in {"the default": default, **tissues}.items():
        if not isinstance(tissue, Tissue) or isinstance(tissue, PerSignal):
            raise JaxfilterError(
                f"The tissue for {name} must be a lattice or graph, not {tissue!r}."
            )
        if tissue.shape != default.shape:
            raise JaxfilterError(
                f"The tissue for {name} has shape {tissue.shape}, but the default has "
                f"{default.shape}. They must join the same cells."
            )
    return PerSignal(default, {"".join(name.split()): tissue for name, tissue in tissues.items()})


def _spellings(signal: str) -> list[str]:
    return [signal, signal[signal.find("(") + 1 : -1]] if signal.endswith(")") else [signal]


class PerSignal(Tissue):
    def __init__(self, default: Tissue, tissues: dict[str, Tissue]) -> None:
        self._default, self._tissues = default, tissues
        title = f"{default._title}, with other routes for {', '.join(tissues)}"
        routes = tuple((name, tissue._key) for name, tissue in sorted(tissues.items()))
        self._define(title, default.shape, default.spacing, default._key, routes)

    def _check(self, signals: list[str]) -> None:
        for name in self._tissues:
            resolve(name, [form for signal in signals for form in _spellings(signal)], "signal")

    def _route(self, signal: str, kind: str) -> Route:
        chosen = [self._tissues[form] for form in _spellings(signal) if form in self._tissues]
        return (chosen or [self._default])[0]._route(signal, kind)

    @property
    def directions(self) -> np.ndarray:
        return self._default.directions

    @property
    def positions(self) -> np.ndarray | None:
        return self._default.positions

    @property
    def ids(self) -> tuple[str, ...] | None:
        return self._default.ids

    def _eigenvalue_parts(self) -> list[np.ndarray]:
        return self._default._eigenvalue_parts()

    def _squared_wavenumbers(self) -> np.ndarray:
        return self._default._squared_wavenumbers()

    def _basis(self, real: bool = False) -> Basis | None:
        for tissue in self._tissues.values():
            tissue._basis(real)
        return self._default._basis(real)

    def _why_no_modes(self) -> str:
        return self._default._why_no_modes()


def layout(tissue: Tissue) -> Tissue:
    """The tissue that says where the cells are."""
    return tissue._default if isinstance(tissue, PerSignal) else tissue
