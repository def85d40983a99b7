"""A truncated entry of JAX's own cache is replaced without a warning."""

import os
import subprocess
import sys
import zlib

import pytest

from jaxfilter.runtime.caching import repair

PROGRAM = """
import pathlib, sys, warnings, jax, jaxfilter as jf

show = warnings.showwarning
jf.configure()
assert warnings.showwarning is show
if "truncate" in sys.argv:
    for entry in pathlib.Path(jax.config.jax_compilation_cache_dir).glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
assert jax.jit(lambda x: 2 * x)(1.5).tolist() == 3
"""


@pytest.mark.slow_except("XDG_CACHE_HOME")
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_an_entry_is_kept_while_whole_and_replaced_once_truncated(tmp_path, variable):
    """This fails if JAX changes the format of its entries, or the words of its warning."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment[variable] = str(tmp_path)

    def run(*arguments):
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "cache" not in done.stderr, done.stderr

    run()
    (entry,) = tmp_path.rglob("*-cache")
    repair.remove_truncated_entries(entry.parent)
    assert entry.exists()
    run("truncate")  # after the check at the start, so that JAX meets the damage
    assert entry.stat().st_size == 100
    run()
    assert entry.stat().st_size > 100


def test_only_damaged_entries_of_jax_are_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)))
    files = {"a-cache": whole, "b-cache": whole[:-1], "c-cache": b"", "notes": b"text"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    repair.remove_truncated_entries(tmp_path)
    assert [name for name in files if (tmp_path / name).exists()] == ["a-cache", "notes"]
    repair.remove_truncated_entries(tmp_path / "missing")


def test_entries_older_than_the_last_check_are_not_read_again(tmp_path):
    (entry := tmp_path / "a-cache").write_bytes(b"")
    (stamp := tmp_path / repair._STAMP).touch()
    os.utime(stamp, (entry.stat().st_ctime + 10,) * 2)
    repair.remove_truncated_entries(tmp_path)
    assert entry.exists()
