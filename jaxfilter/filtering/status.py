"""What `analyze` or `solve` found."""

import enum
from typing import Any

from jaxfilter.tracing import known


class Status(enum.IntEnum):
    """Under `jit` and `vmap`, and in a sweep, a status is the integer."""

    OK = 0
    UNSTABLE = 1  # some mode does not decay
    NO_STEADY_STATE = 2
    NOT_DIFFERENTIABLE = 3  # the equations have no finite slope at the steady state
    UNDECIDED = 4  # on a large tissue without modes, the search for growth did not converge
    NOT_CONVERGED = 5  # `solve` did not reach the nonlinear tissue's steady state

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def as_status(code: Any) -> Any:
    """A `Status` where there is one known code, and otherwise the codes as they are."""
    value = known(code)
    return code if value is None or value.ndim else Status(int(value))
