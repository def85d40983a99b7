"""Each workaround has a reason. When one of these fails, JAX has changed: reconsider it."""

import inspect

from jax.experimental import multihost_utils


def test_the_private_barrier_is_still_there():
    from jax._src import distributed
    from jax._src.lib import _jax

    assert hasattr(distributed.global_state, "client")
    assert hasattr(_jax.DistributedRuntimeClient, "wait_at_barrier")
    assert "timeout" not in inspect.getsource(multihost_utils.sync_global_devices)
