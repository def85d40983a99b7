"""One sweep, for tests that need it in a process of its own: worker.py MODE FOLDER [PORT RANK]."""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxfilter as jf
from tests import reference

MODEL = reference.model(
    {"x": "a - x^2 - c*neighbor_mean(x) + D*laplacian(x)"}, {"a": 1, "c": 0, "D": 1}
)
VALUES = {"D": [0.0, 0.1, 1.0], "a": np.linspace(-1, 3, 9), "c": np.linspace(0, 4, 7)}


def run(model=MODEL, values=VALUES, **options):
    options = {"measures": ["stable", "steady_state", "gain"], "chunk_size": 12} | options
    return jf.sweep(model, jf.ring(6), values, readout="x", input="a", **options)


if __name__ == "__main__":
    mode, folder = sys.argv[1], Path(sys.argv[2])
    jax.config.update("jax_enable_x64", True)
    if mode == "slow":
        from jaxfilter.sweeping.store import Store

        write = Store.write
        Store.write = lambda *arguments: (write(*arguments), time.sleep(0.5))
        run(store=folder / "store.zarr")
    else:
        address, rank = f"127.0.0.1:{sys.argv[3]}", int(sys.argv[4])
        jax.config.update("jax_num_cpu_devices", 3)
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        assert (jax.local_device_count(), jax.device_count()) == (3, 6)
        for name, results in (("memory", run()), ("store", run(store=folder / "store.zarr"))):
            np.savez(
                folder / f"{name}{rank}.npz",
                **{key: array.values for key, array in results.items()},
            )
