"""Flags that several commands share.

A group of flags is a dataclass, whose fields `with_groups` turns into flags.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

import jaxfilter as jf
from jaxfilter.cli import parse
from jaxfilter.cli.output import PICTURES, warn, warnings_as_messages
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.io.files import checked_suffix
from jaxfilter.reporting.notice import wait_notice

T = TypeVar("T")

Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Picture = Annotated[
    Path,
    Option(
        help="Where to draw the picture.",
        callback=lambda path: checked_suffix(path, PICTURES) and path,
    ),
]
Tidy = Annotated[
    Path | None,
    Option(
        help="Also write one CSV table of every readout, with each cell's id, position and time.",
        callback=lambda path: path and checked_suffix(path, (".csv",)) and path,
    ),
]
Seed = Annotated[int, Option(min=0, help="For random numbers.")]
Steady = Annotated[
    str, Option(help="Which steady state: flow, where the cell goes from its start, or nearest.")
]


Volume = Annotated[
    float | None,
    Option(
        help="Use the reactions' own noise, with this many molecules per unit of concentration."
    ),
]


def noise_sources(volume: float | None, input: str) -> list:
    """Return the sources of noise: molecular if `volume` is given, or else white on `input`."""
    return [input if volume is None else jf.Molecular(volume)]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees each dataclass argument as its separate fields.

    The wrapper rebuilds the dataclasses, and runs the command in float64 unless --float32 is given,
    with input warnings printed as messages.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)
    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]

    @functools.wraps(command)
    def flat(**given: Any) -> None:  # noqa: ANN401
        import jax

        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        # Scoped, so that a program which calls the commands keeps its own setting.
        with (
            jax.enable_x64(not getattr(given.get("cell"), "float32", False)),
            warnings_as_messages(),
        ):
            command(**given)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def last(values: Sequence[T], flag: str) -> T:
    """Return the last value of a repeated flag, with a warning if the values differ."""
    if len(set(values)) > 1:
        warn(f"{flag} was given {len(values)} times, and only the last, {values[-1]}, is used.")
    return values[-1]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@dataclasses.dataclass
class ModelOptions:
    """The flags that choose a model and its parameters, initial state, readout and inputs."""

    model: Annotated[
        str, Argument(metavar="MODEL", help="A built-in name, a model file or an SBML file.")
    ]
    set: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Change a parameter.")] = (
        None
    )
    start: Annotated[
        list[str] | None,
        Option(metavar="STATE=VALUE", help="Where the cell starts: a number or a formula."),
    ] = None
    readout: Annotated[
        str | None, Option(help="By default the model's own choice, or its first state.")
    ] = None
    input: Annotated[
        list[str] | None,
        Option(
            help="A parameter or state. By default the model's own choice, or its first state. "
            "Repeat it with each --prepattern."
        ),
    ] = None
    diffuse: Annotated[
        list[str] | None, Option(metavar="SPECIES=RATE", help="SBML: a species that diffuses.")
    ] = None
    contact: Annotated[
        list[str] | None,
        Option(
            metavar="PARAMETER=SPECIES", help="SBML: a parameter that reads the neighbours' mean."
        ),
    ] = None
    at_time: Annotated[
        float | None, Option(help="SBML with timed stimuli: take the cell as it is at this time.")
    ] = None
    float32: Annotated[bool, Option("--float32", help="Compute in single precision.")] = False

    def load(self) -> "tuple[jf.Model, str, str]":
        """Return the model, its readout and its one input."""
        model, readout, inputs = self.load_with_inputs()
        return model, readout, last(inputs, "--input")

    @wait_notice("Reading the model")
    def load_with_inputs(self) -> "tuple[jf.Model, str, list[str]]":
        """Return the model with the flags applied, its readout, and all of its inputs."""
        from jaxfilter.io.models import default_readout_and_input

        if self.diffuse or self.contact or self.at_time is not None:
            if Path(self.model).suffix.lower() in ("", ".toml"):
                raise JaxfilterError(
                    "--diffuse, --contact and --at-time are for SBML files. A model file has "
                    "laplacian() and neighbor_mean()."
                )
            model = jf.load_sbml(
                self.model,
                diffusion=parse.numbers(self.diffuse, "--diffuse"),
                contact=parse.assignments(self.contact, "--contact"),
                time=self.at_time,
            )
        else:
            model = jf.load_model(self.model)
        model = model.with_params(parse.numbers(self.set, "--set")).with_start(
            {k: _number_or_text(v) for k, v in parse.assignments(self.start, "--start").items()}
        )
        readout, input = default_readout_and_input(model)
        return (
            model,
            match_name(self.readout or readout, model.readouts, "readout"),
            [match_name(n, (*model.params, *model.states), "input") for n in self.input or [input]],
        )
