"""`Status`: the outcome of `analyze` or `solve`."""

import enum

from jaxtyping import Array, Bool, Int

from jaxfilter.runtime.tracing import concrete_value


class Status(enum.IntEnum):
    """The outcome of `analyze` or `solve`, or of one parameter set of a `sweep`.

    Under `jit` and `vmap`, and in a sweep's results, a status is its integer.

    Attributes:
        OK: (0) there is a steady state, and every spatial mode decays.
        UNSTABLE: (1) some mode does not decay.
        NO_STEADY_STATE: (2) none was found from the model's start.
        NOT_DIFFERENTIABLE: (3) the equations have no finite derivative at the steady state.
        UNDECIDED: (4) on a tissue without known modes, the eigenvalues could not be trusted.
        NOT_CONVERGED: (5) `solve` did not reach the nonlinear tissue's steady state.
        DEGENERATE: (6) the steady state is a multiple root, or one of a continuum of them.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> status = jf.analyze(model.with_params(s0=10), jf.ring(32)).status
        >>> print(status == jf.Status.UNSTABLE, int(status))
        True 1
    """

    OK = 0
    UNSTABLE = 1
    NO_STEADY_STATE = 2
    NOT_DIFFERENTIABLE = 3
    UNDECIDED = 4
    NOT_CONVERGED = 5
    DEGENERATE = 6

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def is_linearized(code: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Whether there is a linear system to speak of, stable or not."""
    return (code <= int(Status.UNSTABLE)) | (code == int(Status.DEGENERATE))


def as_status(code: Int[Array, "..."]) -> "Status | Array":
    """A `Status` where there is one known code, and otherwise the codes as they are."""
    value = concrete_value(code)
    return code if value is None or value.ndim else Status(int(value))
