"""Ctrl-C, in processes of their own. Each would otherwise run far longer than the timeout."""

import os
import select
import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")

TIMEOUT = 20
PROLOGUE = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # the tests may run in the background
"""
HANDLED = PROLOGUE + "from jaxfilter.cli.interrupt import exit_on_interrupt; exit_on_interrupt(130)"


@pytest.fixture
def start(tmp_path):
    processes = []

    def call(program, *arguments, stderr=subprocess.PIPE):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TERM": "xterm"}
        (folder := tmp_path / "work").mkdir(exist_ok=True)
        command = [sys.executable, "-c", program, *arguments]
        options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "stderr": stderr}
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    yield call
    for process in processes:
        process.kill()
        process.communicate()


def interrupted(process):
    process.send_signal(signal.SIGINT)
    _, errors = process.communicate(timeout=TIMEOUT)
    return process.returncode, errors


def once_ready(process):
    assert process.stdout.readline() == b"ready\n"
    time.sleep(0.3)
    return process


def test_in_native_code_with_a_file_half_written(start, tmp_path):
    program = f"""{HANDLED}
import hashlib
from jaxfilter.io.files import writing
with writing("out.csv") as partial:
    partial.write_text("half")
    print("ready", flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""
    assert interrupted(once_ready(start(program))) == (130, b"")
    assert not list((tmp_path / "work").iterdir())


def test_in_native_code_that_keeps_the_interpreters_lock(start):
    program = f"{HANDLED}\nprint('ready', flush=True); sum(range(10**13))"
    assert interrupted(once_ready(start(program))) == (-signal.SIGKILL, b"")


def test_while_importing(start):
    program = f"""{PROLOGUE}
import sys, time
class Slow:
    def find_spec(name, *_):
        if name in ("numpy", "typer"):
            print("ready", flush=True)
            time.sleep(600)
sys.meta_path.insert(0, Slow)
from jaxfilter.cli.main import main
main()
"""
    assert interrupted(once_ready(start(program, "demo"))) == (130, b"")


def test_a_sweep_keeps_its_chunks_and_restores_the_terminal(start, tmp_path):
    import xarray as xr

    (model := tmp_path / "m.toml").write_text('[parameters]\na=1\nb=1\n[equations]\nx="a - b*x"')
    line = "--ring 6 --vary a=1:2:100000 --vary b=1:2:10000 --measure stable -o s.zarr"
    terminal, its_end = os.openpty()
    program = PROLOGUE + "from jaxfilter.cli.main import main; main()"
    process, shown = start(program, "sweep", model, *line.split(), stderr=its_end), b""
    store, deadline = tmp_path / "work" / "s.zarr", time.monotonic() + 200

    def read():
        return os.read(terminal, 2**16) if select.select([terminal], [], [], 0.05)[0] else b""

    while len(list(store.glob("status/c/*/[0-9]"))) < 3:
        assert process.poll() is None and time.monotonic() < deadline, shown
        shown += read()
    assert interrupted(process)[0] == 130
    while more := read():
        shown += more
    os.close(terminal), os.close(its_end)
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l") and b"Traceback" not in shown
    assert list(store.parent.iterdir()) == [store] and not list(store.rglob("*.partial"))
    assert xr.open_zarr(store, chunks=None, consolidated=False)["status"][0, 0] == 0
