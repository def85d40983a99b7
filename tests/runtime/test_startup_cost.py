"""What keeps the first call short. Compilations are counted; timing is for the benchmarks."""

import io
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxfilter as jf
from benchmarks.cells import dense_cell
from jaxfilter.reporting import notice


@pytest.fixture
def compilations():
    seen = []

    def listener(event, seconds, **facts):
        if event.endswith("backend_compile_duration"):
            seen.append(facts)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.slow_except("<lambda>0")
@pytest.mark.parametrize("make", [lambda n: jf.grid((n, n + 1)), lambda n: jf.hexagonal((n, n))])
def test_another_size_compiles_nothing(digits, make, compilations):
    path = {"readout": "sox9", "input": "u"}
    measures = ["stable", "peak_wavelength", "total_variance"]

    def work(size):
        tissue, values = make(size), {"s0": np.linspace(9, 13, size), "k2": [1, 1.1]}
        filt = jf.analyze(digits, tissue)
        assert filt.stable and filt.passband("sox9", "u").kind == "bandpass"
        jf.sweep(digits, tissue, values, **path, measures=measures)
        assert jf.fit(digits, tissue, jf.Wavelength(15), **path, free={"d_b": (0.1, 50)}).params

    work(30)
    assert compilations
    compilations.clear()
    work(23), work(200)
    assert compilations == []


@pytest.mark.slow
def test_another_size_compiles_nothing_for_a_large_cell(compilations):
    model = dense_cell(10)[0]
    for size in (12, 500):
        compilations.clear()
        assert jf.analyze(model, jf.ring(size)).passband("x0", "u").peak_gain > 0
    assert compilations == []


def python(program, **environment):
    options = {"capture_output": True, "text": True, "check": True, "env": os.environ | environment}
    return subprocess.run([sys.executable, "-c", program], **options).stdout


@pytest.mark.parametrize("arguments", [["--help"], ["sweep", "--help"], ["--version"]])
def test_help_does_not_load_jax(arguments):
    program = (
        f"import sys; sys.modules['jax'] = None; sys.argv[1:] = {arguments};"
        "from jaxfilter.cli.main import main; main()"
    )
    assert "jaxfilter" in python(program)


def test_one_call_turns_on_float64_and_the_cache(tmp_path):
    program = "import jax, jaxfilter as jf; jf.configure(); print(jax.numpy.sin(1.0).dtype)"
    assert python(program, XDG_CACHE_HOME=str(tmp_path)).strip() == "float64"
    assert list((tmp_path / "jaxfilter").glob("*sin*"))


def test_a_long_wait_says_what_it_is_for(monkeypatch):
    written = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def flush(self):
            written.set()

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(notice, "NOTICE_AFTER", 0)
    with notice.wait_notice("Outer"), notice.wait_notice("Compiling"):
        assert written.wait(60)
    *shown, erased, _ = terminal.getvalue().split("\r")
    assert "Compiling (" in "".join(shown) and erased.isspace()


def test_many_readouts_are_traced_once_and_not_once_each():
    calls = []

    def h(x, v, p):
        calls.append(1)
        return {f"y{i}": i * x["x"] for i in range(40)}

    model = jf.Model(lambda x, v, p: {"x": 2 - x["x"]}, h=h, states=["x"])
    assert jf.analyze(model, jf.ring(3)).steady_state["y3"] == 6 and len(calls) < 10
