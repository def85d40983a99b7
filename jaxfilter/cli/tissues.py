"""The flags that give a tissue, and a field on it."""

import contextlib
import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.options import assignments, number, pair, sizes
from jaxfilter.cli.output import warn, with_flags
from jaxfilter.errors import JaxfilterError, UnusedOptionWarning
from jaxfilter.waiting import waiting

_OF_TEXT = ("header", "decimal", "encoding")  # of whichever file is a table
_OF_THE_TISSUE_FILE = (
    "kind",
    "modes",
    "contact_weights",
    "gap",
    "background",
    "directed",
    "transpose",
    "weighted",
    "edge_type",
)
_TISSUE_SPELLINGS = {"column": "weight-column"} | {
    name: f"tissue-{name.replace('_', '-')}"
    for name in ("channel", "frame", "id_column", "rows", "table")
}


def _frames(text: str | None, flag: str) -> str | tuple[int, ...] | None:
    return text if text is None or text == "all" else sizes(text, flag)


def _id_column(text: str | None) -> str | bool | None:
    return False if text == "none" else text


def _warn_unused(flags: dict[str, Any], reason: str) -> None:
    for name, value in flags.items():
        if value is not None and (
            value is not False or name in ("header", "index", "modes", "directed")
        ):
            warn(f"--{name.replace('_', '-')} was not used, as {reason}.")


@dataclasses.dataclass
class FileOptions:
    channel: Annotated[str | None, Option(help="Of a colour or multi-channel image.")] = None
    frame: Annotated[str | None, Option(help="Of a stack: 3, or 3,0 for two axes, or all.")] = None
    column: Annotated[
        str | None, Option(help="Of a table, or all; or an array of an NPZ or MATLAB file.")
    ] = None
    rescale: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Map the field's range to this one.")
    ] = None
    resample: Annotated[
        bool, Option("--resample", help="Stretch the field over a tissue of another shape.")
    ] = False
    id_column: Annotated[
        str | None, Option(help="Of a table's cell ids; none if it is in the tissue's order.")
    ] = None
    rows: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Take only these rows of a table.")
    ] = None
    table: Annotated[
        str | None, Option(help="Of a file with several, from 0; or a spreadsheet's sheet.")
    ] = None


@dataclasses.dataclass
class TissueOptions:
    ring: Annotated[int | None, Option(metavar="CELLS", help="A closed chain of cells.")] = None
    line: Annotated[int | None, Option(metavar="CELLS", help="An open chain of cells.")] = None
    grid: Annotated[
        str | None,
        Option(metavar="40x40", help="A grid. The default has the field's shape, or 40x40."),
    ] = None
    hexagonal: Annotated[
        str | None, Option(metavar="32x32", help="A sheet of hexagons, periodic by default.")
    ] = None
    continuum: Annotated[
        str | None,
        Option(
            metavar="LOW:HIGH", help="No cells: the uniform mode and 200 wavenumbers in this range."
        ),
    ] = None
    tissue: Annotated[
        Path | None, Option(help="A segmentation, mask, centroids, edge list, network or matrix.")
    ] = None
    boundary: Annotated[
        str | None,
        Option(
            help="no-flux (neumann), fixed (dirichlet) or periodic. Commas part the axes, and a "
            "colon the two ends of one: fixed:no-flux,periodic."
        ),
    ] = None
    spacing: Annotated[
        str, Option(help="The size of a cell or pixel; 2,1 for a grid's axes; or 'file'.")
    ] = "1"
    physical: Annotated[
        bool, Option("--physical", help="Diffusion is in length^2 / time, instead of per cell.")
    ] = False
    kind: Annotated[
        str | None,
        Option(help="Of the --tissue file: labels, mask, centroids, edges or adjacency."),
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
    weighted: Annotated[bool | None, Option(help="Whether to use the weights of the edges.")] = None
    transpose: Annotated[
        bool | None, Option(help="Turn every edge round, as when a matrix's rows are senders.")
    ] = None
    gap: Annotated[
        int | None,
        Option(help="The widest line between neighbours, in pixels; measured by default."),
    ] = None
    background: Annotated[int | None, Option(help="A label that, like 0, is no cell.")] = None
    coordinates: Annotated[
        str | None, Option(metavar="X,Y", help="The columns of the centroids.")
    ] = None
    tissue_channel: Annotated[str | None, Option(help="Of the --tissue image.")] = None
    tissue_frame: Annotated[str | None, Option(help="Of the --tissue stack.")] = None
    tissue_id_column: Annotated[str | None, Option(help="Of the --tissue table's cell ids.")] = None
    tissue_rows: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Take only these rows of --tissue.")
    ] = None
    tissue_table: Annotated[str | None, Option(help="Of a --tissue file with several.")] = None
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
        if self.boundary and kinds and kinds[0] in ("ring", "continuum"):
            raise JaxfilterError(f"--boundary is for a tissue with edges, not --{kinds[0]}.")
        return kinds[0] if kinds else None

    def _spacing(self, image: Path | None) -> float:
        if self.spacing != "file":
            return number(self.spacing, "--spacing")
        for path in filter(None, (self.tissue, image)):
            if size := jf.pixel_size(path):
                return size[0]
        raise JaxfilterError("--spacing file: no file here states a pixel size. Give a number.")

    @waiting("Making the tissue")
    def build(self, files: FileOptions | None = None) -> "jf.Tissue":
        """The tissue, for a run that reads no field."""
        _warn_unused({"index": self.index} | (vars(files) if files else {}), "no field is read")
        if self.tissue is None:
            _warn_unused(self._given(*_OF_TEXT), "no table is read")
        return self._build()

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _build(
        self, shape: tuple[int, ...] = (40, 40), image: Path | None = None, frame: str | None = None
    ) -> "jf.Tissue":
        kind = self._chosen()
        spacing: Any = (
            [number(step, "--spacing") for step in self.spacing.split(",")]
            if "," in self.spacing and kind in (None, "grid") and not self.spacing.startswith("0,")
            else self._spacing(image)
        )
        units: dict[str, Any] = {"spacing": spacing, "physical": self.physical}
        if self.tissue is not None:
            return self._from_file(self.tissue, spacing, self.tissue_frame or frame)
        own = [flag.replace("-", "_") for flag in _TISSUE_SPELLINGS.values()]
        _warn_unused(self._given(*_OF_THE_TISSUE_FILE, *own, "coordinates"), "there is no --tissue")
        if self.ring is not None:
            return jf.ring(self.ring, **units)
        if self.hexagonal is not None:
            return jf.hexagonal(
                sizes(self.hexagonal, "--hexagonal"), self._edges("periodic"), **units
            )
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
        return jf.grid(cells, self._edges("no-flux"), **units)  # type: ignore[arg-type]

    def _edges(self, default: str) -> str | list[str]:
        edges = (self.boundary or default).split(",")
        return edges if len(edges) > 1 else edges[0]

    def _from_file(self, path: Path, spacing: float, frame: str | None) -> "jf.Tissue":
        try:
            with warnings.catch_warnings(record=True, action="always") as doubts:
                tissue = jf.load_tissue(
                    path,
                    spacing=spacing,
                    physical=self.physical,
                    boundary=self.boundary,
                    column=self.weight_column,
                    coordinates=self.coordinates and self.coordinates.split(","),
                    channel=self.tissue_channel,
                    frame=_frames(frame, "--tissue-frame"),
                    id_column=_id_column(self.tissue_id_column),
                    rows=assignments(self.tissue_rows, "--tissue-rows") or None,
                    table=self.tissue_table,
                    **self._given(*_OF_THE_TISSUE_FILE, *_OF_TEXT),
                )
        except JaxfilterError as error:
            raise JaxfilterError(with_flags(str(error), _TISSUE_SPELLINGS)) from None
        for doubt in doubts:
            message = str(doubt.message)
            is_shared = message.startswith(_OF_TEXT)
            warnings.warn(
                message if is_shared else with_flags(message, _TISSUE_SPELLINGS), doubt.category, 2
            )
        return tissue

    def with_optional_field(
        self, path: Path | None, options: FileOptions
    ) -> "tuple[jf.Tissue, np.ndarray | None]":
        return (self.build(options), None) if path is None else self.with_field(path, options)

    def with_field(self, path: Path, options: FileOptions) -> "tuple[jf.Tissue, np.ndarray]":
        """The tissue and the field on it. With no tissue given, a grid of the field's shape."""
        with warnings.catch_warnings(record=True, action="always") as doubts:
            found = self._with_field(path, options)
        unused = [
            str(d.message).partition("=")[0] for d in doubts if d.category is UnusedOptionWarning
        ]
        for doubt in doubts:
            name = str(doubt.message).partition("=")[0]
            # A flag for text is used if either of two files needs it.
            if not (self.tissue and name in _OF_TEXT and unused.count(name) == 1):
                warnings.warn(doubt.message, stacklevel=2)
        return found

    def _with_field(self, path: Path, options: FileOptions) -> "tuple[jf.Tissue, np.ndarray]":
        read = functools.partial(
            jf.load_field,
            path,
            channel=options.channel,
            frame=_frames(options.frame, "--frame"),
            column=options.column,
            id_column=_id_column(options.id_column),
            rows=assignments(options.rows, "--rows") or None,
            table=options.table,
            rescale=None if options.rescale is None else pair(options.rescale, "--rescale"),
            **self._given("index", *_OF_TEXT),
        )
        if self._chosen() is None:
            _warn_unused({"resample": options.resample}, "no tissue is given")
            field = read()
            return self._build(field.shape, path), field
        tissue = None
        if self.tissue is not None and options.frame is not None:
            with contextlib.suppress(JaxfilterError):  # the labels may be a stack too
                tissue = self._build(image=path, frame=options.frame)
        tissue = tissue or self._build(image=path)
        return tissue, read(tissue=tissue, resample=options.resample)

    def described(self, tissue: "jf.Tissue") -> dict[str, Any]:
        """For a summary: the tissue, and what was read if it came from a file."""
        found: dict[str, Any] = {"tissue": repr(tissue)}
        if tissue.physical:
            found["units"] = "physical: diffusion rates are in length^2 / time"
        elif self.spacing != "1" and self.continuum is None:
            found["units"] = "rates are per cell, whatever the spacing; --physical changes that"
        return found | ({"read": tissue.census._asdict()} if self.tissue else {})

    def offered_spacing(self, image: Path | None = None) -> str | None:
        for path in filter(None, (self.tissue, image)) if self.spacing == "1" else ():
            if size := jf.pixel_size(path):
                return (
                    f"{path} states a pixel size of {size[0]:.6g} {size[1]}; use it with "
                    "--spacing file"
                )
        return None
