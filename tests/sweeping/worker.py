"""One sweep, for tests that need it in a process of its own: worker.py MODE FOLDER [PORT RANK]."""

import functools
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxfilter as jf
from tests import reference
from tests.compiler import choose_optimization

MODEL = reference.model(
    {"x": "a - x^2 - c*neighbor_mean(x) + D*laplacian(x)"}, {"a": 1, "c": 0, "D": 1}
)
VALUES = {"D": [0.0, 0.1, 1.0], "a": np.linspace(-1, 3, 9), "c": np.linspace(0, 4, 7)}


def run(model=MODEL, values=VALUES, **options):
    options = {"measures": ["stable", "steady_state", "gain"], "chunk_size": 12} | options
    return jf.sweep(model, jf.ring(6), values, readout="x", input="a", **options)


def join(port, rank, **options):
    address = f"127.0.0.1:{port}"
    return functools.partial(
        jax.distributed.initialize,
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        **options,
    )


def delayed(function, seconds, before=lambda: None):
    return lambda *arguments: (before(), time.sleep(seconds), function(*arguments))[-1]


def command(folder, port, rank, lag):
    from jaxfilter.cli import main, sweep
    from jaxfilter.sweeping.engine import SweepEngine

    jax.distributed.initialize = join(port, rank, shutdown_timeout_seconds=3)
    SweepEngine.run = delayed(SweepEngine.run, lag, (folder / f"running{rank}").touch)
    sweep._write_table = delayed(sweep._write_table, 5)
    line = "sweep autoregulation --ring 6 --vary u=1:2:8 --measure stable --distributed"
    main.run([*line.split(), "-o", str(folder / "out.csv"), "--picture", str(folder / "out.png")])


if __name__ == "__main__":
    mode, folder, *place = sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[3:])
    jax.config.update("jax_enable_x64", True)
    choose_optimization()  # to round as the tests do
    if mode == "slow":
        from jaxfilter.sweeping.store import Store

        Store.write = delayed(Store.write, 0.5)
        run(store=folder / "store.zarr")
    elif mode == "shared":
        jax.config.update("jax_num_cpu_devices", 3)
        join(*place)()
        assert (jax.local_device_count(), jax.device_count()) == (3, 6)
        for name, results in (("memory", run()), ("store", run(store=folder / "store.zarr"))):
            arrays = {key: array.values for key, array in results.items()}
            np.savez(folder / f"{name}{place[1]}.npz", **arrays)
    else:
        command(folder, *place, lag=35 * place[1] if mode == "lag" else 300)
