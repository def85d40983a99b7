"""A tissue in which different signals take different routes between the same cells."""

from collections.abc import Mapping, Sequence

from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.tissue.geometry import Basis, Geometry, PixelSize, Route
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_mapping, as_names


def per_signal(default: Tissue, tissues: Mapping[str, Tissue]) -> Tissue:
    """Signals named in `tissues` travel there; the others travel in `default`.

    A signal's name is as in `model.signals`, such as "laplacian(bmp)", or just "bmp".
    Wavelengths and positions are those of `default`.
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
    return [signal, signal[signal.find("(") + 1 : -1]] if signal.endswith(")") else [signal]


class PerSignal(Geometry):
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
        for name in self._others:
            match_name(
                name, [form for signal, _ in signals for form in _spellings(signal)], "signal"
            )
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
