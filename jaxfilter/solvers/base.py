"""`Solver`: the base class of the ways to solve a linearized tissue, and their interfaces."""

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
    """The first readout's steady deviation under deviations of the inputs, and whether it holds."""

    values: Float[Array, "*batch_and_cell"]
    finite: Bool[Array, ""]
    converged: Bool[Array, ""]


class UniformProjector(Protocol):
    """Knows a tissue's uniform modes."""

    def uniform_part(self, field: Array) -> Array:
        """Project `field` onto the uniform modes, in which a conserved total cannot move."""


class PatternSolver(UniformProjector, Protocol):
    """A pytree that computes the steady pattern, (D - C A^-1 B) u, on the whole tissue."""

    def filtered(
        self, system: ModeDynamics, deviations: list[Array], tolerance: Array
    ) -> SteadyResponse: ...


class Preconditioner(UniformProjector, Protocol):
    """A pytree that inverts the whole tissue's A, exactly or approximately, for Krylov solvers."""

    def inverse(self, system: ModeDynamics) -> Callable[[Fields], Fields]: ...


def raise_needs_modes() -> NoReturn:
    raise JaxfilterError(
        "This model conserves a total over the tissue, which needs the tissue's modes. Use a "
        "lattice, or a graph with modes=True on which all signals travel in the same way."
    )


class BlockJacobi(NamedTuple):
    """The preconditioner for a tissue without modes: the inverse of a typical cell's own block."""

    own_weights: Eigenvalues

    def uniform_part(self, field: Array) -> Array:
        raise_needs_modes()

    def inverse(self, system: ModeDynamics) -> Callable[[Fields], Fields]:
        inverted = inverse(-system.characteristic_matrix(self.own_weights))
        return lambda fields: jnp.tensordot(inverted, fields, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver(abc.ABC):
    """A tissue bound to one model's signals, with the arrays that compiled code needs.

    Attributes:
        coupling: which operator carries each signal, and with what factors.
        carriers: the geometry of each coupling operator.
        modal: the geometry in whose modes results by mode are given, if it has any.
        dtype: the precision of the arrays.
    """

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
        """Raise an error unless this many real numbers for each cell fit in memory."""
        if 8 * (total := numbers * self.modal.size) > limits.SMALL_BYTES:
            limits.require_arrays(total, f"{what} on {self.modal.size:,} cells", remedy)

    def each_mode(self, is_costly: bool, function: Callable[[Modes], Array]) -> Array:
        """Evaluate `function` on all modes.

        If it is costly, equal eigenvalues may share a result.
        """
        return function(self.modes)

    def cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        """Return each cell's variance from the modes' variances, and its covariance with `cell`."""
        raise JaxfilterError(self.modal.why_no_modes())

    def molecular_cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        """As `cell_noise`, for molecular noise, which is weaker in larger cells."""
        return self.cell_noise(system, variances, cell)

    def require_hopping(self, signal: int) -> None:
        """Raise an error unless this signal's operator conserves the molecules that it moves."""
        carrier = self.carriers[self.coupling.spectrum[signal]]
        if self.coupling.row_sums[signal] or not carrier.conserves_mass:
            raise JaxfilterError(
                f"Molecules cannot hop on this tissue ({carrier}): its edges are one-way, negative "
                "or unbalanced, so diffusion does not conserve them. Use an undirected tissue."
            )

    def scaled(self, gains: Array, field: Array) -> Array:
        """Return `field` with each of its modes multiplied by its gain."""
        raise JaxfilterError(self.modal.why_no_modes())

    @functools.cached_property
    def preconditioner(self) -> Preconditioner:
        return self.local_preconditioner

    @functools.cached_property
    def local_preconditioner(self) -> Preconditioner:
        """A preconditioner that passes nothing between cells, not even rounding errors."""
        own = np.array([carrier.matrix().diagonal().mean() for carrier in self.carriers])
        return self.arrays(BlockJacobi._make([own]))

    @functools.cached_property
    def operators(self) -> tuple[Operator, ...]:
        return self.arrays(tuple(carrier.operator() for carrier in self.carriers))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues, in the form that answers questions about all modes soonest."""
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
        """Samples of the spectrum for a fit; None unless one wavelength orders the modes."""
        first, *others = self.carriers
        if len(others) == 1 and isinstance(others[0], FirstDerivative) and self.modal == first:
            return self.arrays(_samples_with_advection(first, others[0]))
        spectrum = self.spectrum
        if not (isinstance(spectrum, RealSpectrum) and isinstance(spectrum.order, SymbolCurve)):
            return None
        return self.arrays(sample_spectrum(spectrum.levels, spectrum.order))

    def _listed(self) -> ListedSpectrum:
        sums = (functools.reduce(np.add, terms) for terms in self.modal.spectra(self.carriers))
        values = np.stack([np.broadcast_to(total, self.modal.shape).ravel() for total in sums])
        k2 = self.modal.squared_wavenumbers().ravel()
        has_uniform = (values == 0).all(0).any()
        scales = np.abs(values).max(), has_uniform, self.modal.spacing, k2.max() ** 0.5
        return ListedSpectrum._make((SpectrumScales._make(scales), values, k2))

    def arrays(self, tree: T) -> T:
        """Move a pytree of arrays to the device, in this solver's precision."""
        wanted = {"f": self.dtype, "c": np.promote_types(self.dtype, np.complex64)}

        def cast(leaf: np.ndarray | float) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(wanted.get(array.dtype.kind, array.dtype), copy=False)

        return on_device(jax.tree.map(cast, tree))


def _samples_with_advection(cells: Geometry, slope: FirstDerivative) -> SpectrumSamples | None:
    """Sample a row of cells with advection, where ddx's eigenvalue follows from the Laplacian's."""
    levels, curve = cells.levels(), cells.curve()
    if len(cells.shape) > 1 or not (
        levels and curve and (sampled_spectrum := sample_spectrum(levels, curve))
    ):
        return None
    powers, squares = cells.eigenvalues[:, None] ** [1, 2], slope.eigenvalues.imag**2
    flow = np.linalg.lstsq(powers, squares)[0]
    fits = np.allclose(powers @ flow, squares, 0, 1e-9 * squares.max())
    return sampled_spectrum._replace(flow=flow) if fits else None  # type: ignore[arg-type]
