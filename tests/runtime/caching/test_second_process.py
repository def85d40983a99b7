"""A later process loads what an earlier one traced and compiled."""

import json
import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import json, jax, numpy as np, jaxfilter as jf
from jaxfilter.io.models import parse_model
from tests.compiler import choose_optimization

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": event.endswith("jaxpr_trace_duration") and traced.append(fun_name)
)
choose_optimization()
jf.configure()
model = parse_model('''
[parameters]
k = 1
d = 2
[equations]
x = "1 - k*x + d*laplacian(x)"
''', "decay")
tissue, path = jf.ring(8), {"readout": "x", "input": "x"}
filt = jf.analyze(model, tissue)
swept = jf.sweep(model, tissue, {"k": [1, 2]}, **path, measures=["growth_rate", "peak_gain"])
target = jf.GainCurve([4, 8], [0.2, 0.4])
stiff = model.with_params(d=1e4)
results = [
    filt.gain(**path),
    filt.growth_rate(),
    swept["peak_gain"],
    jf.fit(model, tissue, target, **path, free={"d": (0.1, 10)}).params["d"],
]
so_far = list(traced)  # a simulation also uses a few of JAX's functions, such as `fold_in`
results.append(jf.simulate(stiff, tissue, times=[0, 100], perturbation=0.01).state["x"])
results.append(jf.simulate(model, tissue, times=[0, 0.1], noise=["x"], step=0.01).state["x"])
print(json.dumps([so_far, traced, [np.asarray(result).tolist() for result in results]]))
"""


def test_a_second_process_traces_nothing_and_gives_the_same_results(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def run():
        command, root = [sys.executable, "-c", PROGRAM], Path(__file__).parents[3]
        return json.loads(subprocess.check_output(command, cwd=root, env=environment))

    (_, traced, results), (so_far, traced_again, results_again) = run(), run()
    for core in ("_steps", "advance", "advance_with_noise"):
        assert any(name.startswith(core) for name in traced)
        assert not any(name.startswith(core) for name in traced_again)
    assert so_far == ["<lambda>"]  # the probe of XLA's options
    assert results_again == results
