"""A tissue in which different signals use different connections between the same cells."""

from collections.abc import Mapping, Sequence

from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.tissue.geometry import Basis, Geometry, PixelSize, Route
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_mapping, as_names


def per_signal(default: Tissue, tissues: Mapping[str, Tissue]) -> Tissue:
    """Make a tissue in which some signals travel along connections of their own.

    Use it for a signal that diffuses along one axis only, or that has another boundary condition.
    Per-mode results exist only if the operators commute; `Filter.apply` works in any case.

    Args:
        default: the tissue for all other signals. It also gives the positions and wavelengths.
        tissues: a tissue of the same shape for each named signal. A name is as in `Model.signals`,
            such as "laplacian(bmp)", or just "bmp". Names are checked when a model is analyzed.

    Returns:
        A `Tissue` with the shape of `default`.

    Raises:
        JaxfilterError: if the shapes differ, or a tissue is itself made by `per_signal`.

    Examples:
        >>> import jaxfilter as jf
        >>> rows_only = jf.grid((4, 8), weights=(0, 1))
        >>> jf.per_signal(jf.grid((4, 8)), {"bmp": rows_only})
        4 x 8 no-flux grid, with other routes for bmp
    """
    as_names(list(as_mapping(tissues, "tissues", '{"bmp": jf.ring(8)}')), "The signals' names")
    for name, tissue in {"the default": default, **tissues}.items():
        if not isinstance(tissue, Tissue) or isinstance(geometry_of(tissue), PerSignal):
            raise JaxfilterError(
                f"The tissue for {name} must be a lattice or graph, not {tissue!r}."
            )
        if tissue.shape != default.shape:
            raise JaxfilterError(
                f"The tissue for {name} has shape {tissue.shape}, but the default has "
                f"{default.shape}. They must join the same cells."
            )
    others = {"".join(name.split()): geometry_of(tissue) for name, tissue in tissues.items()}
    return Tissue(PerSignal(geometry_of(default), others))


def _spellings(signal: str) -> list[str]:
    """Return the names that select a signal: "laplacian(bmp)" and "bmp"."""
    return [signal, signal[signal.find("(") + 1 : -1]] if signal.endswith(")") else [signal]


class PerSignal(Geometry):
    """A geometry that routes each signal through its own geometry, or through the default."""

    def __init__(self, default: Geometry, others: dict[str, Geometry]) -> None:
        self._default, self.unit, self.pixel_size = default, default.unit, default.pixel_size
        self._others = {k: v.calibrated(self.unit, self.pixel_size) for k, v in others.items()}
        title = f"{default.title}, with other routes for {', '.join(others)}"
        routes = tuple((name, other.key) for name, other in sorted(others.items()))
        super().__init__(title, default.shape, default.spacing, default.key, routes)

    @property
    def layout(self) -> Geometry:
        return self._default

    def calibrated(self, unit: str | None, pixel_size: PixelSize | None) -> Geometry:
        return PerSignal(self._default.calibrated(unit, pixel_size), self._others)

    def routes(self, signals: Sequence[tuple[str, str]]) -> list[Route]:
        known = [form for signal, _ in signals for form in _spellings(signal)]
        for name in self._others:
            match_name(name, known, "signal")
        return super().routes(signals)

    def route(self, signal: str, kind: str) -> Route:
        chosen = [self._others[form] for form in _spellings(signal) if form in self._others]
        return (chosen or [self._default])[0].route(signal, kind)

    def basis(self, real: bool = False) -> Basis | None:
        for other in self._others.values():
            other.basis(real)
        return self._default.basis(real)

    def __repr__(self) -> str:
        return super().__repr__() + ", physical" * self._default.physical

    def why_no_modes(self) -> str:
        return self._default.why_no_modes()
