"""What `analyze` or `solve` found."""

import enum

from jaxtyping import Array, Bool, Int

from jaxfilter.runtime.tracing import concrete_value


class Status(enum.IntEnum):
    """Under `jit` and `vmap`, and in a sweep, a status is the integer."""

    OK = 0
    UNSTABLE = 1  # some mode does not decay
    NO_STEADY_STATE = 2
    NOT_DIFFERENTIABLE = 3  # the equations have no finite slope at the steady state
    UNDECIDED = 4  # on a tissue without modes, the eigenvalues could not be trusted
    NOT_CONVERGED = 5  # `solve` did not reach the nonlinear tissue's steady state
    DEGENERATE = 6  # a multiple root, or one of a continuum of steady states

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def is_linearized(code: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Whether there is a linear system to speak of, stable or not."""
    return (code <= int(Status.UNSTABLE)) | (code == int(Status.DEGENERATE))


def as_status(code: Int[Array, "..."]) -> "Status | Array":
    """A `Status` where there is one known code, and otherwise the codes as they are."""
    value = concrete_value(code)
    return code if value is None or value.ndim else Status(int(value))
