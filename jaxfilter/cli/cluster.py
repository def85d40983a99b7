"""`--distributed`, for the commands that share their work between hosts."""

import signal
from typing import Annotated

from typer import Option

from jaxfilter.errors import JaxfilterError

Distributed = Annotated[
    bool,
    Option("--distributed", help="Share the work between the processes of a SLURM or MPI job."),
]


def join() -> None:
    """Connect this process to the others of its SLURM or MPI job."""
    import jax

    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise JaxfilterError(
            f"--distributed found no cluster ({error}). Start it with srun or mpirun."
        ) from None
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX's own handler would not exit


def leave() -> bool:
    """Disconnect from the cluster, and return whether this process should write the results.

    This comes before the writing, since JAX's barrier at exit would not wait that long.
    """
    import jax

    is_first = jax.process_index() == 0
    jax.distributed.shutdown()
    return is_first
