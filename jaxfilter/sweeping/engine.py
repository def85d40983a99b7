"""Compute one chunk of a sweep: first its steady states, each only once, and then its measures.

On a CPU the measures run in a SIMD kernel where they can, and otherwise in XLA's blocks.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import Array

from jaxfilter.cell.model import Definition
from jaxfilter.cell.molecular_noise import molecular_noise_of
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.modes.peak_gain import for_simd_lanes
from jaxfilter.runtime import precision
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import compiled, real_dtype
from jaxfilter.runtime.xla import Work
from jaxfilter.simd.kernel import Kernel, kernel_for
from jaxfilter.solvers.spectra import RealSpectrum
from jaxfilter.steady.root import Root, RootOutcome
from jaxfilter.steady.search import RootSearch, suits_kernels
from jaxfilter.sweeping.blocks import (
    BLOCKS_IN_A_CHUNK,
    CPU_BLOCK,
    BlockShape,
    Devices,
    are_cpus,
    block_runner,
)
from jaxfilter.sweeping.measures import MeasureRequest
from jaxfilter.sweeping.points import Chunks, ParameterSets, Region, region_size
from jaxfilter.sweeping.root_finder import Columns, RootFinder, z_order

_CPU_BLOCK_BYTES = 2**21  # for a block's largest array, so that it stays in cache
_LIGHT_POINTS = 2**15  # of three states; optimizing their code would take longer than they do
_LIVE_ARRAYS = 12  # of about the largest size, at one time
_LEAST_LIVE_ARRAYS = 3  # once XLA has fused what it can
_COPIES = 3  # of a chunk's inputs and results


class SweepJob(NamedTuple):
    """Everything that defines a sweep's results."""

    definition: Definition
    tissue_model: TissueModel
    search: RootSearch
    points: ParameterSets
    request: MeasureRequest


class SweepEngine:
    """The `ChunkEngine` of a sweep. It knows the results' shapes and memory before any is run."""

    results: dict[str, jax.ShapeDtypeStruct]

    def __init__(self, job: SweepJob, devices: Devices, memory: float) -> None:
        self.job, self.devices, self._memory = job, devices, memory
        self._uses_float64 = precision.is_float32() and not _suits_float32(job)
        with precision.float64_scope(self._uses_float64):
            self._prepare(job, devices)
        canonical = jax.dtypes.canonicalize_dtype
        self.results = {
            name: jax.ShapeDtypeStruct(r.shape, canonical(r.dtype))
            for name, r in self.results.items()
        }

    def _prepare(self, job: SweepJob, devices: Devices) -> None:
        """Choose between a SIMD kernel and XLA's blocks, and find the shapes of the results."""
        self._on_cpu = are_cpus(devices)
        movers = job.definition.moving_parameters(job.search.totals)
        self._movers = [name for name in job.points.values if name in movers]
        self.moving = tuple(sorted({job.points.axis[name] for name in self._movers}))
        self._definition = jax.tree.map(lambda v: np.asarray(v, real_dtype()), job.definition)
        if job.request.noise is not None:
            _ = job.tissue_model.solver.modes  # a range of eigenvalues is not enough
        if job.request.volume:
            for hopper in molecular_noise_of(job.definition.cell).hoppers:
                job.tissue_model.solver.require_hopping(hopper.signal)
        self._least: list[np.ndarray] = []  # of each state, in each chunk
        self._spectrum = job.tissue_model.spectrum_for_batches(job.request.needs_wavelengths)
        self._tissue_model = job.tissue_model.with_geometry_if(job.request.needs_tissue)
        size = job.points.size * max(len(job.definition.start) / 3, 1) ** 4
        is_light = size <= _LIGHT_POINTS and job.request.is_quick
        self._work = Work.LIGHT if is_light else Work.MODERATE  # chunks have a thread each
        self._kernel = self._measuring_kernel() if self._on_cpu else None
        if self._kernel:
            self.results, self._block, self._largest = self._kernel.results, CPU_BLOCK, 0
        else:
            self.results, self._block, self._largest = self._plan_blocks()
        swept = {name: job.points.values[name] for name in self._movers}
        self._roots = RootFinder(
            job.search, job.definition, swept, devices, self._on_cpu, self._block, self._work
        )
        self._solved: dict[tuple[int, ...], Root] = {}

    @property
    def _example(self) -> tuple[Definition, Root]:
        x = np.zeros(len(self._definition.start), real_dtype())
        return self._definition, Root._make((x, np.int32(0)))

    def _measuring_kernel(self) -> Kernel | None:
        """Compile the measures for SIMD lanes, if a set's work is on a few modes at a time."""
        states, spectrum = len(self._definition.start), self._spectrum
        if not (suits_kernels(self.job.search.totals) and self.job.request.fits_in_lanes(spectrum)):
            return None
        assert isinstance(spectrum, RealSpectrum)
        spectrum = spectrum._replace(levels=for_simd_lanes(spectrum.levels, states))
        static = self._tissue_model, self.job.request
        kernel = kernel_for(_measure_in_lane, static, spectrum, self._example)
        self._spectrum = spectrum if kernel else self._spectrum
        return kernel

    def _plan_blocks(self) -> tuple[dict[str, jax.ShapeDtypeStruct], int, int]:
        """Return the shapes of a set's results, the sets in a block, and a set's largest array."""
        shared = self._definition, self._spectrum
        columns = dict.fromkeys(self.job.points.values, np.zeros((), real_dtype()))
        outline = jax.tree.map(_shape_of, (shared, (columns, self._example[1])))
        results, largest = cached_result(
            _trace_shapes, self._tissue_model, self.job.request, *jax.tree.flatten(outline)
        )
        block = self._memory / 2 / (_LIVE_ARRAYS * largest * len(self.devices))
        block = min(block, CPU_BLOCK, _CPU_BLOCK_BYTES / largest) if self._on_cpu else block
        return results, max(int(block), 1), largest

    @property
    def point_bytes(self) -> int:
        return sum(math.prod(r.shape) * r.dtype.itemsize for r in self.results.values())

    @property
    def _input_bytes(self) -> int:
        return 8 * (len(self.job.points.values) + len(self._definition.start))

    def working_bytes(self, points: int) -> float:
        on_the_way = _LEAST_LIVE_ARRAYS * self._largest * min(points, self._block) * self._on_cpu
        return on_the_way + points * _COPIES * (self.point_bytes + self._input_bytes)

    @property
    def chunk_size(self) -> int:
        """The sets in a chunk.

        Half of the budget is for the chunks in flight, with their copies.
        """
        fitting = self._memory / 2 / (8 * (self.point_bytes + self._input_bytes))
        return max(int(min(fitting, self._block * BLOCKS_IN_A_CHUNK * len(self.devices))), 1)

    def run(self, chunks: Chunks, region: Region) -> Columns:
        """Compute every measure in one region of the parameter sets."""
        with precision.float64_scope(self._uses_float64):
            results = self._measures(chunks, region, self._steady_states(chunks, region))
        results = precision.to_default_precision(results) if self._uses_float64 else results
        shape = [region[axis].stop - region[axis].start for axis in chunks.order]
        back = np.argsort(chunks.order).tolist()
        return {
            name: np.moveaxis(result.reshape(*shape, *result.shape[1:]), back, range(len(back)))
            for name, result in results.items()
        }

    def warn_of_few_molecules(self) -> None:
        """Warn if a set that was run has too few molecules for the linear noise approximation."""
        if self._least and (volume := self.job.request.volume):
            noise = molecular_noise_of(self.job.definition.cell)
            noise.warn_if_few(np.min(self._least, axis=0), volume)

    def _blocks(self, points: int, most: int, is_cheap: bool) -> BlockShape:
        """Choose the blocks' shape. Where padding is cheap, one shape serves any number of sets."""
        fitting = BlockShape.fitting(points, most, len(self.devices))
        usual = is_cheap and self._on_cpu and fitting.per_device <= BLOCKS_IN_A_CHUNK
        return BlockShape(BLOCKS_IN_A_CHUNK, most) if usual else fitting

    def _steady_states(self, chunks: Chunks, region: Region) -> Root:
        """Return the roots of a region, along only those axes whose parameters can move them."""
        key = tuple(region[axis].start for axis in self.moving)
        if (known := self._solved.get(key)) is not None:
            return known
        count = region_size(tuple(region[axis] for axis in self.moving))
        columns = chunks.columns(region, self.moving, self._movers)
        x, outcome = roots = self._roots.find(columns, count)
        if self.job.request.volume:
            is_present = (x > 0) & (outcome < RootOutcome.NONE)[:, None]
            self._least.append(np.where(is_present, x, np.inf).min(0))
        self._solved = {key: roots}
        return roots

    def _measures(self, chunks: Chunks, region: Region, roots: Root) -> Columns:
        """Compute the measures from the region's steady states, with a row for each set."""
        sharing = region_size(region) // len(roots.outcome)
        if sharing > 1:
            roots = Root._make(np.repeat(part, sharing, axis=0) for part in roots)
        columns = chunks.columns(region, chunks.order, list(self.job.points.values))
        if self._kernel:
            return self._in_lanes(self._kernel, columns, roots)
        is_cheap = self._tissue_model.geometry is None and self._spectrum.is_cheap
        blocks = self._blocks(math.prod(chunks.shape), self._block, is_cheap)
        static = self._tissue_model, self.job.request
        runner = block_runner(_measure_block, static, self.devices, self._work)
        self._spectrum = runner.placed(self._spectrum)
        return runner((self._definition, self._spectrum), (columns, roots), blocks)

    def _in_lanes(self, kernel: Kernel, columns: Columns, roots: Root) -> Columns:
        """Run the SIMD kernel.

        A larger cell's samples are sorted, so that lanes visit the same modes.
        """
        order: slice | np.ndarray = slice(None)
        back = order
        if self.job.points.dims == ("sample",) and roots.x.shape[1] > 3:
            order, back = z_order(list(columns.values())), np.empty(len(roots.x), int)
            back[order] = np.arange(len(back))
        columns, roots = jax.tree.map(lambda rows: rows[order], (columns, roots))
        point = self._definition.with_columns(columns), roots
        results = kernel(self._spectrum, point, len(roots.x))
        return {name: rows[back] for name, rows in results.items()}


def _suits_float32(job: SweepJob) -> bool:
    """Return whether all the numbers that are known beforehand are safe in float32."""
    definition, literals = job.definition, job.definition.cell.numbers()
    ends = [(v.min(), v.max()) for v in job.points.values.values()]
    weights = [weight for source in job.request.noise or () for _, weight in source]
    radius = np.asarray(job.tissue_model.spectrum.scales.radius)
    numbers = definition.values, definition.start, *ends, weights, radius
    largest = {name: np.abs(values).max() for name, values in job.points.values.items()}
    exponent = definition.cell.largest_exponent(definition.params | largest)
    return literals is not None and precision.is_safe_in_float32(
        literals, *numbers, exponent=exponent
    )


def _measure_in_lane(
    model: TissueModel, request: MeasureRequest, spectrum: RealSpectrum, point: tuple
) -> dict[str, Array]:
    """Measure one parameter set, given as its `Definition` and its `Root`, in a SIMD kernel."""
    definition, root = point
    if request.needs_fastest and len(root.x) > 3:  # fewer states are tested in closed form
        spectrum = model.with_fastest(definition, root, spectrum)
    return request.evaluate(model.linearize(definition, root, spectrum))


@compiled("model", "request")
def _measured(model: TissueModel, request: MeasureRequest, shared: tuple, point: tuple) -> dict:
    """Measure one parameter set, given as its swept values and its `Root`, under XLA."""
    (definition, spectrum), (values, root) = shared, point
    return request.evaluate(model.linearize(definition.with_params(values), root, spectrum))


def _measure_block(
    tissue_model: TissueModel, request: MeasureRequest, shared: tuple, points: tuple
) -> dict:
    return jax.vmap(functools.partial(_measured, tissue_model, request, shared))(points)


def _shape_of(leaf: Array | np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _trace_shapes(
    tissue_model: TissueModel, request: MeasureRequest, leaves: list, tree: jax.tree_util.PyTreeDef
) -> tuple[dict[str, jax.ShapeDtypeStruct], int]:
    """Return the shapes of one set's results, and the bytes of the largest array on the way."""
    measured = functools.partial(_measured, tissue_model, request)
    closed, results = jax.make_jaxpr(measured, return_shape=True)(*tree.unflatten(leaves))
    return jax.tree.map(_shape_of, results), _largest_array(closed.jaxpr)


def _largest_array(jaxpr: Jaxpr) -> int:
    """Return the bytes of the largest array that a jaxpr makes."""
    made = (variable.aval for equation in jaxpr.eqns for variable in equation.outvars)
    own = [a.size * a.dtype.itemsize for a in made if isinstance(a, jax.core.ShapedArray)]
    return max([8, *own, *map(_largest_array, subjaxprs(jaxpr))])
