"""What is public must keep working, so any change to it has to be made here on purpose too."""

import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import typer

import jaxfilter as jf
from jaxfilter.cli.app import app
from jaxfilter.sweeping.measures import MEASURES

ROOT = Path(__file__).parents[1]
# Users get these from a call, so their constructors are not pinned.
RETURNED = {"Filter", "Band", "LeadingMode", "Fit", "Outcome", "Optimum", "Inversion", "Solution"}
RETURNED |= {"Trajectory", "Check", "Onset", "Coefficients", "Family"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for key in sorted({*fields, *vars(cls), *inspect.get_annotations(cls)}):
        value = vars(cls).get(key)
        if not key.startswith(("_", "tree_")):
            shown = signature(value) if inspect.isfunction(value) else ""
            yield f"{name}.{key}{shown}" + (
                f" = {int(value)}" if isinstance(value, enum.Enum) else ""
            )


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield name, [flag for p in command.params for flag in (*p.opts, *p.secondary_opts)]


def surface():
    for name in jf.__all__:
        value = getattr(jf, name)
        made_by_users = (
            inspect.isfunction(value)
            or name == "Model"
            or (dataclasses.is_dataclass(value) and name not in RETURNED)
        )
        yield name + (signature(value) if made_by_users else "")
        if inspect.isclass(value):
            yield from members(name, value)
    for name in jf.plot.__all__:
        yield f"plot.{name}{signature(getattr(jf.plot, name))}"
    yield f"measures: {' '.join(MEASURES)}"
    for name, options in flags():
        yield f"jaxfilter {name} {' '.join(options)}"


def test_names_signatures_and_flags_are_pinned():
    assert (
        list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    )


def test_the_reference_page_names_everything():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*jf.__all__, *jf.plot.__all__, *(key for key in vars(jf.Filter) if key[0] != "_")]
    assert [name for name in [*names, *dict(flags())] if f"`{name}`" not in page] == []


def test_every_flag_has_help():
    commands = typer.main.get_command(app).commands.values()
    assert [p.name for command in commands for p in command.params if not p.help] == []


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxfilter;"
        "assert before.items() <= jax.config.values.items();"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert not {
        "matplotlib",
        "pandas",
        "xarray",
        "zarr",
        "PIL",
        "tifffile",
        "libsbml",
        "typer",
    } & set(loaded.split())


if __name__ == "__main__":
    print(*surface(), sep="\n")
