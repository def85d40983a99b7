"""`Solver`: a tissue as one model's signals see it, with the arrays that compiled code needs."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.modes.state_space import Eigenvalues, SignalCoupling
from jaxfilter.numerics.linalg import inverse
from jaxfilter.runtime.tracing import on_device
from jaxfilter.solvers.spectra import ListedSpectrum, Modes, RealSpectrum, Spectrum, SpectrumScales
from jaxfilter.solvers.spectrum_samples import SpectrumSamples, sample_spectrum
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.geometry import Geometry, Operator
from jaxfilter.tissue.grids import Grid
from jaxfilter.validation import limits

T = TypeVar("T")
Fields = Float[Array, "state *cell"]
FEWER_CELLS = "Use fewer cells, or give the job more memory."


class SteadyResponse(NamedTuple):
    """The first readout's deviation under deviations of the sources."""

    values: Float[Array, "*batch_and_cell"]
    finite: Bool[Array, ""]
    converged: Bool[Array, ""]


class UniformProjector(Protocol):
    def uniform_part(self, field: Array) -> Array:
        """What `field` has of the modes in which a total is held."""


class PatternSolver(UniformProjector, Protocol):
    """A pytree that finds the steady pattern."""

    def filtered(
        self, system: ModeDynamics, deviations: list[Array], tolerance: Array
    ) -> SteadyResponse: ...


class Preconditioner(UniformProjector, Protocol):
    """A pytree that inverts the whole tissue's A, or something near it."""

    def inverse(self, system: ModeDynamics) -> Callable[[Fields], Fields]: ...


def raise_needs_modes() -> NoReturn:
    raise JaxfilterError(
        "This model conserves a total over the tissue, which needs the tissue's modes. Use a "
        "lattice, or a graph with modes=True on which all signals travel in the same way."
    )


class BlockJacobi(NamedTuple):
    """Without modes, the preconditioner is the inverse of a typical cell's own block."""

    own_weights: Eigenvalues

    def uniform_part(self, field: Array) -> Array:
        raise_needs_modes()

    def inverse(self, system: ModeDynamics) -> Callable[[Fields], Fields]:
        inverted = inverse(-system.characteristic_matrix(self.own_weights))
        return lambda fields: jnp.tensordot(inverted, fields, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver(abc.ABC):
    """Signals travel in `carriers`. Results by mode are in the modes of `modal`, if it has any."""

    coupling: SignalCoupling
    carriers: tuple[Geometry, ...]
    modal: Geometry
    dtype: np.dtype

    @property
    @abc.abstractmethod
    def filtering(self) -> PatternSolver: ...

    @property
    def modes(self) -> Modes:
        raise JaxfilterError(self.modal.why_no_modes())

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        raise JaxfilterError(self.modal.why_no_modes())

    def require_room(self, numbers: float, what: str, remedy: str = FEWER_CELLS) -> None:
        """Refuse work that holds this many reals for each cell, if they do not fit in memory."""
        if 8 * (total := numbers * self.modal.size) > limits.SMALL_BYTES:
            limits.require_arrays(total, f"{what} on {self.modal.size:,} cells", remedy)

    def each_mode(self, is_costly: bool, function: Callable[[Modes], Array]) -> Array:
        """A result by mode. A costly one may be shared by modes with equal eigenvalues."""
        return function(self.modes)

    def cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        """From each mode's variance, each cell's, and its covariance with `cell` if given."""
        raise JaxfilterError(self.modal.why_no_modes())

    def molecular_cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        """The same for noise that is weaker in larger cells."""
        return self.cell_noise(system, variances, cell)

    def require_hopping(self, signal: int) -> None:
        """Refuse a route on which a molecule that leaves one cell need not arrive in another."""
        carrier = self.carriers[self.coupling.spectrum[signal]]
        if self.coupling.row_sums[signal] or not carrier.conserves_mass:
            raise JaxfilterError(
                f"Molecules cannot hop on this tissue ({carrier}): its edges are one-way, negative "
                "or unbalanced, so diffusion does not conserve them. Use an undirected tissue."
            )

    def scaled(self, gains: Array, field: Array) -> Array:
        """`field`, with each mode multiplied by its gain."""
        raise JaxfilterError(self.modal.why_no_modes())

    @functools.cached_property
    def preconditioner(self) -> Preconditioner:
        return self.local_preconditioner

    @functools.cached_property
    def local_preconditioner(self) -> Preconditioner:
        """It passes nothing between cells."""
        own = np.array([carrier.matrix().diagonal().mean() for carrier in self.carriers])
        return self.arrays(BlockJacobi._make([own]))

    @functools.cached_property
    def operators(self) -> tuple[Operator, ...]:
        return self.arrays(tuple(carrier.operator() for carrier in self.carriers))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        carrier, entries = self.carriers[0], self.modal.size * len(self.carriers)
        if len(self.carriers) == 1 and isinstance(carrier, Grid) and len(carrier.shape) > 1:
            entries = max(longest := max(carrier.shape), entries // longest)  # axis by axis
        limits.require_memory(96 * entries, f"The spectrum of this {self.modal}", FEWER_CELLS)
        levels = carrier.levels() if len(self.carriers) == 1 else None
        if levels is None:
            return self.arrays(self._listed())
        low, high = levels.low, levels.high
        has_uniform = all((table.values == 0).any() for table in levels.tables)
        finest = (levels.outer.k2[0] + levels.inner.k2[0]) ** 0.5
        scales = SpectrumScales._make((max(-low, high), has_uniform, carrier.spacing, finest))
        return self.arrays(RealSpectrum(scales, levels, carrier.curve() or self._listed()))

    @functools.cached_property
    def sampled_spectrum(self) -> SpectrumSamples | None:
        """None unless the modes lie on one curve of wavelength."""
        first, *others = self.carriers
        if len(others) == 1 and isinstance(others[0], FirstDerivative) and self.modal == first:
            return self.arrays(_span_with_flow(first, others[0]))
        spectrum = self.spectrum
        if not (isinstance(spectrum, RealSpectrum) and isinstance(spectrum.order, SymbolCurve)):
            return None
        return self.arrays(sample_spectrum(spectrum.levels, spectrum.order))

    def _listed(self) -> ListedSpectrum:
        values = np.stack(
            [
                np.broadcast_to(functools.reduce(np.add, terms), self.modal.shape).ravel()
                for terms in self.modal.spectra(self.carriers)
            ]
        )
        k2 = self.modal.squared_wavenumbers().ravel()
        scales = (
            np.abs(values).max(),
            (values == 0).all(0).any(),
            self.modal.spacing,
            k2.max() ** 0.5,
        )
        return ListedSpectrum._make((SpectrumScales._make(scales), values, k2))

    def arrays(self, tree: T) -> T:
        """On the device, in this solver's precision."""
        wanted = {"f": self.dtype, "c": np.promote_types(self.dtype, np.complex64)}

        def cast(leaf: np.ndarray | float) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(wanted.get(array.dtype.kind, array.dtype), copy=False)

        return on_device(jax.tree.map(cast, tree))


def _span_with_flow(cells: Geometry, slope: FirstDerivative) -> SpectrumSamples | None:
    """Along one axis, the eigenvalue of ddx follows from the Laplacian's."""
    levels, curve = cells.levels(), cells.curve()
    if len(cells.shape) > 1 or not (
        levels and curve and (sampled_spectrum := sample_spectrum(levels, curve))
    ):
        return None
    powers, squares = cells.eigenvalues[:, None] ** [1, 2], slope.eigenvalues.imag**2
    flow = np.linalg.lstsq(powers, squares)[0]
    fits = np.allclose(powers @ flow, squares, 0, 1e-9 * squares.max())
    return sampled_spectrum._replace(flow=flow) if fits else None  # type: ignore[arg-type]
