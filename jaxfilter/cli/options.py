"""Flags that several commands share. Each group is a dataclass whose fields become flags."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from typer import Argument, Option

import jaxfilter as jf
from jaxfilter.cell.inputs import input_name
from jaxfilter.cli.output import PICTURES
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.io.results import checked_suffix

Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Picture = Annotated[
    Path,
    Option(
        help="Where to draw the picture.",
        callback=lambda path: checked_suffix(path, PICTURES) and path,
    ),
]
Seed = Annotated[int, Option(min=0, help="For random numbers.")]
Steady = Annotated[
    str, Option(help="Which steady state: flow, where the cell goes from its start, or nearest.")
]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each dataclass argument as its fields, and put it together again for `command`."""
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
    def flat(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        # Scoped, so that a program which calls the commands keeps its own setting.
        with jax.enable_x64(not getattr(given.get("cell"), "float32", False)):
            command(**given)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def number(text: str, flag: str) -> float:
    try:
        return float(text.replace("\u2212", "-"))
    except ValueError:
        raise JaxfilterError(
            f"{flag}: {text!r} is not a number. Write decimals with a point."
        ) from None


def pair(text: str, flag: str) -> tuple[float, float]:
    if len(parts := text.split(":")) != 2:
        raise JaxfilterError(f"{flag}: write LOW:HIGH, as in 0.1:50, not {text!r}.")
    return number(parts[0], flag), number(parts[1], flag)


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in found:
            raise JaxfilterError(f"{flag}: write NAME=VALUE, once for each name, not {text!r}.")
        found[name] = value
    return found


def numbers(texts: list[str] | None, flag: str) -> dict[str, float]:
    return {name: number(value, flag) for name, value in assignments(texts, flag).items()}


def sizes(text: str, flag: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]+([x,\u00d7][0-9]+)*", text, re.IGNORECASE):
        raise JaxfilterError(f"{flag}: write whole numbers, as in 40x40, not {text!r}.")
    return tuple(map(int, re.findall("[0-9]+", text)))


@dataclasses.dataclass
class CellOptions:
    model: Annotated[
        str, Argument(metavar="MODEL", help="A built-in name, a model file or an SBML file.")
    ]
    set: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Change a parameter.")] = (
        None
    )
    start: Annotated[
        list[str] | None,
        Option(metavar="STATE=VALUE", help="Where the cell starts."),
    ] = None
    readout: Annotated[
        str | None, Option(help="By default the model's own choice, or its first state.")
    ] = None
    input: Annotated[
        str | None,
        Option(help="A parameter or state. By default the model's own choice, or its first state."),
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

    def load(self) -> tuple[jf.Model, str, str]:
        """The model, its readout and its input."""
        if self.diffuse or self.contact or self.at_time is not None:
            if Path(self.model).suffix.lower() in ("", ".toml"):
                raise JaxfilterError(
                    "--diffuse, --contact and --at-time are for SBML files. A model file has "
                    "laplacian() and neighbor_mean()."
                )
            model = jf.load_sbml(
                self.model,
                diffusion=numbers(self.diffuse, "--diffuse"),
                contact=assignments(self.contact, "--contact"),
                time=self.at_time,
            )
        else:
            model = jf.load_model(self.model)
        model = model.with_params(numbers(self.set, "--set")).with_start(
            numbers(self.start, "--start")
        )
        readout = resolve(
            self.readout or model._labels.readout or model.states[0], model.readouts, "readout"
        )
        return (
            model,
            readout,
            input_name(model._cell, self.input or model._labels.input or model.states[0]),
        )


@dataclasses.dataclass
class FileOptions:
    channel: Annotated[str | None, Option(help="Of a colour or multi-channel image.")] = None
    frame: Annotated[str | None, Option(help="Of a stack: 3, or 3,0 for two axes, or all.")] = None
    column: Annotated[
        str | None, Option(help="Of a table, or all; or an array of an NPZ file.")
    ] = None
    rescale: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Map the field's range to this one.")
    ] = None
    resample: Annotated[
        bool, Option("--resample", help="Stretch the field over a tissue of another shape.")
    ] = False

    @property
    def frames(self) -> Any:
        return self.frame if self.frame in (None, "all") else sizes(self.frame, "--frame")


@dataclasses.dataclass
class TissueOptions:
    ring: Annotated[int | None, Option(metavar="CELLS", help="A closed chain of cells.")] = None
    line: Annotated[int | None, Option(metavar="CELLS", help="An open chain of cells.")] = None
    grid: Annotated[
        str | None,
        Option(metavar="40x40", help="A grid. The default has the field's shape, or 40x40."),
    ] = None
    hexagonal: Annotated[
        str | None, Option(metavar="32x32", help="A periodic sheet of hexagons.")
    ] = None
    continuum: Annotated[
        str | None,
        Option(
            metavar="LOW:HIGH", help="No cells: the uniform mode and 200 wavenumbers in this range."
        ),
    ] = None
    tissue: Annotated[
        Path | None, Option(help="A label image, an edge list or an adjacency matrix.")
    ] = None
    boundary: Annotated[
        str | None,
        Option(
            help="Of a line or grid: no-flux (default), periodic or fixed; or a list, with commas."
        ),
    ] = None
    spacing: Annotated[
        str, Option(help="The size of a cell or pixel, or 'file' for the one in the image.")
    ] = "1"
    kind: Annotated[
        str | None, Option(help="Of the --tissue file: labels, edges or adjacency.")
    ] = None
    directed: Annotated[bool | None, Option(help="Whether listed edges run one way only.")] = None
    edge_type: Annotated[
        str | None, Option(help="Which edges of a list with a Type column, or all.")
    ] = None
    weight_column: Annotated[
        str | None, Option(help="The column of an edge list that holds the weights.")
    ] = None
    contact_weights: Annotated[
        bool, Option("--contact-weights", help="Weight a label image's edges by contact length.")
    ] = False
    modes: Annotated[
        bool | None, Option(help="Whether to find a graph's modes. By default, up to 2,500 cells.")
    ] = None
    header: Annotated[
        bool | None, Option(help="Whether a table's first row holds names, if that is unclear.")
    ] = None
    index: Annotated[
        bool | None, Option(help="Whether a table's first column holds names, if that is unclear.")
    ] = None
    decimal: Annotated[str | None, Option(help="A table's decimal mark, if that is unclear.")] = (
        None
    )
    encoding: Annotated[
        str | None, Option(help="Of text that is neither Unicode nor Windows-1252.")
    ] = None

    def _chosen(self) -> str | None:
        kinds = [
            name
            for name in ("ring", "line", "grid", "hexagonal", "continuum", "tissue")
            if getattr(self, name) is not None
        ]
        if len(kinds) > 1:
            raise JaxfilterError(f"Choose one tissue, not both --{kinds[0]} and --{kinds[1]}.")
        if self.boundary and kinds and kinds[0] not in ("line", "grid"):
            raise JaxfilterError(f"--boundary is for --line and --grid, not --{kinds[0]}.")
        return kinds[0] if kinds else None

    def _spacing(self, image: Path | None) -> float:
        if self.spacing != "file":
            return number(self.spacing, "--spacing")
        for path in filter(None, (self.tissue, image)):
            if size := jf.pixel_size(path):
                return size[0]
        raise JaxfilterError("--spacing file: no file here states a pixel size. Give a number.")

    def build(
        self, shape: tuple[int, ...] = (40, 40), image: Path | None = None, frame: Any = None
    ) -> jf.Tissue:
        kind, spacing = self._chosen(), self._spacing(image)
        if self.tissue is not None:
            return self._from_file(self.tissue, spacing, frame)
        if self.ring is not None:
            return jf.ring(self.ring, spacing=spacing)
        if self.hexagonal is not None:
            return jf.hexagonal(sizes(self.hexagonal, "--hexagonal"), spacing=spacing)
        if self.continuum is not None:
            low, high = pair(self.continuum, "--continuum")
            wavenumbers = (
                np.geomspace(low, high, 200) if 0 < low < high else np.linspace(low, high, 201)[1:]
            )
            return jf.continuum(np.r_[0, wavenumbers], spacing=spacing)
        cells = (
            self.line
            if kind == "line"
            else sizes(self.grid, "--grid")
            if self.grid is not None
            else shape
        )
        edges = (self.boundary or "no-flux").split(",")
        return jf.grid(cells, edges if len(edges) > 1 else edges[0], spacing=spacing)  # type: ignore[arg-type]

    def _from_file(self, path: Path, spacing: float, frame: Any) -> jf.Tissue:
        shared = {
            name: getattr(self, name)
            for name in (
                "kind",
                "modes",
                "contact_weights",
                "directed",
                "edge_type",
                "header",
                "decimal",
                "encoding",
            )
        }
        try:
            return jf.load_tissue(
                path, spacing=spacing, column=self.weight_column, frame=frame, **shared
            )
        except JaxfilterError as error:
            raise JaxfilterError(str(error).replace("column=", "--weight-column")) from None

    def with_field(self, path: Path, options: FileOptions) -> tuple[jf.Tissue, np.ndarray]:
        """The tissue and the field on it. With no tissue given, a grid of the field's shape."""
        read = functools.partial(
            jf.load_field,
            path,
            channel=options.channel,
            frame=options.frames,
            column=options.column,
            rescale=None if options.rescale is None else pair(options.rescale, "--rescale"),
            **{name: getattr(self, name) for name in ("header", "index", "decimal", "encoding")},
        )
        if self._chosen() is None:
            field = read()
            return self.build(field.shape, path), field
        try:
            tissue = self.build(image=path)
        except JaxfilterError:
            if self.tissue is None or options.frame is None:
                raise
            tissue = self.build(image=path, frame=options.frames)  # the labels are a stack too
        return tissue, read(tissue=tissue, resample=options.resample)

    def offered_spacing(self, image: Path | None = None) -> str | None:
        for path in filter(None, (self.tissue, image)) if self.spacing == "1" else ():
            if size := jf.pixel_size(path):
                return (
                    f"{path} states a pixel size of {size[0]:.6g} {size[1]}; use it with "
                    "--spacing file"
                )
        return None
