"""The switch in tests/compiler.py changes the machine code, here and in subprocesses."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.compiler import OPTIMIZED

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="reads the CPU's code")


def is_vectorized(folder):
    """Compile a loop, and return whether LLVM's optimizer gave it vector instructions."""
    lowered = jax.jit(lambda x: x * x + x[::-1]).lower(np.ones(256, np.float32))
    lowered.compile({"xla_dump_to": str(folder)})
    listings = [path.read_text() for path in Path(folder).glob("*with-opt*.ll")]
    assert listings
    return any(" x float>" in listing for listing in listings)


def test_this_process_follows_the_switch(tmp_path):
    assert is_vectorized(tmp_path) == OPTIMIZED


def test_a_subprocess_follows_the_switch(tmp_path):
    program = (
        "import sys; from tests import compiler, test_compiler; compiler.choose_optimization();"
        "print(test_compiler.is_vectorized(sys.argv[1]))"
    )
    command, root = [sys.executable, "-c", program, tmp_path], Path(__file__).parents[1]
    assert subprocess.check_output(command, cwd=root, text=True).strip() == str(OPTIMIZED)
