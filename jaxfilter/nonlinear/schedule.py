"""Inputs of a simulation that are functions of time."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.inputs import input_name
from jaxfilter.cell.model import Definition
from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.tracing import as_real, real_dtype
from jaxfilter.runtime.xla import on_host
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.validation.arguments import as_field

Function = Callable[..., ArrayLike]
SAMPLES = 4096  # times at which the inputs are looked at, so that no step passes over a pulse
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError)


class InputSchedule:
    """A user's functions of time, which run in JAX if they can be traced, and else on the host.

    It is equal to no other, since a function may have changed since it was last compiled.
    """

    def __init__(
        self, definition: Definition, geometry: Geometry, functions: Mapping[str, Function]
    ) -> None:
        self._geometry = geometry.layout
        self._functions = {input_name(definition.cell, k): f for k, f in functions.items()}
        self._uniform = {name: float(definition.params.get(name, 0)) for name in self._functions}
        self._in_jax = {name: self._traces(name) for name in self._functions}

    def _field(self, name: str, time: Array | float) -> Array:
        shape, value = self._geometry.shape, self._geometry.on_cells(self._functions[name](time))
        what = f"The field for {name}" + (f" at time {time:g}" if isinstance(time, float) else "")
        field = as_field(shape if np.ndim(value) else (), value, what)
        if field.ndim > len(shape):
            raise JaxfilterError(f"{what} must be one number or one field, with no batch axes.")
        return (jnp if isinstance(field, jax.Array) else np).broadcast_to(field, shape)

    def _traces(self, name: str) -> bool:
        self._field(name, 0.0)
        try:
            jax.eval_shape(lambda t: self._field(name, t), jax.ShapeDtypeStruct((), real_dtype()))
        except _UNTRACEABLE:
            return False
        return True

    def deviations(self, time: Array) -> dict[str, Array]:
        """Return each input's deviation from its uniform value at this time."""

        def field(name: str) -> Array:
            if self._in_jax[name]:
                return self._field(name, time)

            def call(moment: np.ndarray) -> np.ndarray:
                with jax.enable_x64(double):  # XLA's threads have a setting of their own
                    return np.asarray(self._field(name, float(moment)))

            return on_host(call, shape, time)

        shape, double = self._geometry.shape, time.dtype == np.float64
        return {name: field(name) - uniform for name, uniform in self._uniform.items()}

    def breakpoints(self, end: float) -> Float[np.ndarray, " turn"]:
        """Return the times at which an input starts, stops or reverses. A step must end at each."""
        times, breakpoints = np.linspace(0, end, SAMPLES + 1), []
        for name in self._functions:
            sizes, sums = self._sampled(name, times)
            if not np.isfinite(sizes).all():
                self._field(name, float(times[np.isfinite(sizes).argmin()]))
            changes = np.diff(sums)
            # Changes under a millionth of the largest count as none, or rounding would add
            # reversals.
            trends = np.sign(changes) * (np.abs(changes) > 1e-6 * np.abs(changes).max())
            breakpoints.append(times[1:-1][np.diff(trends) != 0])
        return np.unique(np.concatenate(breakpoints))

    def _sampled(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return at each time the largest deviation, and a checksum of the field."""
        shape = self._geometry.shape
        weights = as_real(np.linspace(1, 2, self._geometry.size).reshape(shape))

        def marks(time: Array | float) -> tuple[Array, Array]:
            amount = self._field(name, time) - self._uniform[name]
            return abs(amount).max(), (amount * weights).sum()

        if self._in_jax[name]:
            # Without a jit of its own, JAX would keep the loop's code for good.
            return np.array(jax.jit(lambda each: jax.lax.map(marks, each))(as_real(times)))
        return np.array([marks(time) for time in times.tolist()]).T
