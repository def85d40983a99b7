"""Each workaround has a reason. When one of these fails, JAX has changed: reconsider it."""

import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.experimental import multihost_utils

from jaxfilter.runtime import xla
from jaxfilter.runtime.caching import environment


def test_an_eager_call_is_told_from_a_traced_one():
    seen = []

    def look(x):
        seen.append(xla.is_eager())
        return x

    for transform in (lambda f: f, jax.jit, jax.grad):
        transform(look)(1.0)
    jax.vmap(look)(jnp.ones(2))
    assert seen == [True, False, False, False]


def test_another_thread_is_eager_while_this_one_traces():
    with ThreadPoolExecutor(1) as pool:
        assert jax.jit(lambda: pool.submit(xla.is_eager).result())()


def test_eager_calls_are_recognised_after_an_import_under_jit():
    program = """
import jax

@jax.jit
def load():
    global xla
    from jaxfilter.runtime import xla
    return xla.is_eager()

assert not load() and xla.is_eager()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_this_xla_knows_some_of_the_options():
    assert xla.compiler_options() or jax.default_backend() != "cpu"


def test_iterative_work_keeps_the_newer_emitter():
    options = xla.compiler_options(xla.Work.ITERATIVE)
    assert "xla_cpu_use_fusion_emitters" not in options
    assert jax.jit(jnp.negative, compiler_options=options)(1.0) == -1


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(xla, "_CPU_OPTIONS", {"xla_no_such_option": True})
    assert xla._known_options.__wrapped__() == xla._PARTS


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are the CPU's")
def test_light_work_skips_simplification_and_gets_the_same_answer():
    def once_round(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x))

    loops = {}
    for work in (xla.Work.HEAVY, xla.Work.LIGHT):
        compiled = jax.jit(once_round).lower(1.0).compile(xla.compiler_options(work))
        assert compiled(1.0)[1] == pytest.approx(np.sin(1))
        loops[work] = compiled.as_text().count(" while(")
    assert loops == {xla.Work.HEAVY: 0, xla.Work.LIGHT: 1}


def test_xla_still_copies_cheap_arithmetic_but_not_a_division():
    def multiplications(once):
        def shared(x):
            product = once(x * x[::-1] + 1)
            return jnp.sin(product[1:]), jnp.cos(product[:-2]), jnp.tan(product[3:])

        return jax.jit(shared).lower(jnp.ones(8)).compile().as_text().count(" multiply(")

    assert multiplications(xla.computed_once) == 1 < multiplications(lambda x: x)
    values = jnp.array([np.pi, -0.0, np.inf, np.nan])
    np.testing.assert_array_equal(xla.computed_once(values), values)


def test_numbers_reach_the_host_in_full_when_float64_is_only_scoped():
    x = 1 + np.arange(2.0**16) * 2.0**-50
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            back = jax.jit(lambda x: xla.on_host(np.negative, x.shape, x))(x)
            np.testing.assert_array_equal(back, -x)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_private_barrier_is_still_there():
    from jax._src import distributed
    from jax._src.lib import _jax

    assert hasattr(distributed.global_state, "client")
    assert hasattr(_jax.DistributedRuntimeClient, "wait_at_barrier")
    assert "timeout" not in inspect.getsource(multihost_utils.sync_global_devices)


def test_blas_has_one_thread_only_for_large_matrices_and_only_meanwhile():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    xla.initialize_lapack()
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        with xla.blas_threads(xla.DENSE_ROWS - 1):
            assert threads() == before
        with xla.blas_threads(xla.DENSE_ROWS):
            assert threads() <= {1}
        assert threads() == before


def test_the_private_dispatch_is_still_there():
    assert xla._can_dispatch()


def test_the_other_private_names_are_still_there():
    from jax._src import config, pjit

    assert callable(pjit._process_in_axis_resources.cache_clear)
    with xla.without_writing_to_cache():
        assert config.persistent_cache_min_compile_time_secs.value == np.inf
    assert isinstance(environment._processor()[-1], dict)  # NumPy's table of CPU features


def test_each_use_of_a_private_name_has_a_fallback(monkeypatch):
    for name in (
        "jax._src.config.persistent_cache_min_compile_time_secs",
        "jax._src.distributed.global_state",
        "jax._src.interpreters.pxla.cc_shard_arg",
        "jax._src.pjit._process_in_axis_resources",
        "jaxlib.lapack.prepare_lapack_call",
    ):
        monkeypatch.delattr(name)
    barriers, jitted = [], object()
    monkeypatch.setattr(multihost_utils, "sync_global_devices", barriers.append)
    monkeypatch.setattr(xla, "_can_dispatch", lambda: True)
    assert xla.dispatcher(jitted, (), (), lambda *_: None) is jitted
    with xla.without_writing_to_cache():
        xla.forget_traces()
    xla._thread_pools.__wrapped__()
    xla.wait_for_all_processes("end")
    assert barriers == ["end"]


def test_x64_holds_while_a_call_is_batched_and_lowered(float32):
    """With a scoped flag alone, the lowering of argmax mixes precisions."""

    def largest(x):
        return (x.astype(np.float64) + 1e-12 * np.arange(3)).argmax().astype(np.int32)

    inner = jax.jit(lambda x: xla.with_x64(largest, x))
    assert jax.jit(jax.vmap(inner))(np.float32([[1, 1, 1], [2, 1, 1]])).tolist() == [2, 0]
