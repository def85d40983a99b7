"""The flags that describe a tissue, and the code that builds it and reads fields onto it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import parse
from jaxfilter.cli.fields import FieldOptions, parse_frame, parse_id_column
from jaxfilter.cli.output import warn, with_flags
from jaxfilter.errors import JaxfilterError, UnusedOptionWarning
from jaxfilter.io.files import existing
from jaxfilter.io.options import OPTIONS
from jaxfilter.io.units import convert_length, unit_symbol
from jaxfilter.reporting.notice import wait_notice

if TYPE_CHECKING:
    from jaxfilter.tissue.geometry import PixelSize

_TEXT_FLAGS = ("header", "decimal", "encoding")  # apply to every file that is a table
# Keywords of `load_tissue` whose flag has another name, because a field's flag has theirs.
_TISSUE_SPELLINGS = {"column": "weight-column"} | {
    name: f"tissue-{name.replace('_', '-')}"
    for name in ("channel", "frame", "id_column", "rows", "table")
}
# The field of `TissueOptions` for each keyword that applies only to the --tissue file.
_TISSUE_FILE_FLAGS = {
    name: _TISSUE_SPELLINGS.get(name, name).replace("-", "_")
    for name in ("kind", "modes", "value", "threshold", *OPTIONS)
    if name not in (*_TEXT_FLAGS, "boundary", "index", "missing")
}


def _parse_value(text: str | None) -> str | list[float] | None:
    """Parse --value into a list of numbers, or else keep it as a colour."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _parse_threshold(text: str | None) -> float | tuple[float | None, float | None] | None:
    """Parse --threshold into a number or a pair."""
    parser = parse.open_pair if text and ":" in text else parse.number
    return None if text is None else parser(text, "--threshold")


@contextlib.contextmanager
def _recorded_warnings() -> Iterator[list[Warning]]:
    """Hold back the warnings of a block. The list that is yielded has them once it ends."""
    caught: list[Warning] = []
    with warnings.catch_warnings(record=True, action="always") as records:
        yield caught
    caught += [record.message for record in records if isinstance(record.message, Warning)]


def _warn_unused(flags: dict[str, Any], reason: str) -> None:
    """Warn that each of these flags, if it was given, was not used."""
    for name, value in flags.items():
        is_off = value is False and name not in ("header", "index", "modes", "directed")
        if value is not None and not is_off:
            warn(f"--{name.replace('_', '-')} was not used, as {reason}.")


@dataclasses.dataclass
class TissueOptions:
    """The flags that choose a built-in tissue, or a file and the keywords of `load_tissue`."""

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
        Path | None,
        Option(help="A segmentation, mask, centroids, mesh, edge list, network or matrix."),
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
    unit: Annotated[
        str | None, Option(help="Of the spacing, such as um, for pictures, tables and TIFF files.")
    ] = None
    physical: Annotated[
        bool, Option("--physical", help="Diffusion is in length^2 / time, instead of per cell.")
    ] = False
    kind: Annotated[
        str | None,
        Option(
            help="Of the --tissue file: labels, mask, centroids, sheet, solid, edges or adjacency."
        ),
    ] = None
    directed: Annotated[bool | None, Option(help="Whether listed edges run one way only.")] = None
    edge_type: Annotated[
        str | None, Option(help="Which edges of a list with a Type column, or all.")
    ] = None
    parallel_edges: Annotated[
        str | None, Option(help="For edges that are listed again: sum or once.")
    ] = None
    value: Annotated[
        str | None,
        Option(help="The region of the --tissue image with this value, 2 or 1,2; or colour, red."),
    ] = None
    threshold: Annotated[
        str | None,
        Option(help="The region of the --tissue image above this value; or LOW:HIGH, or :HIGH."),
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

    def _tissue_flag(self) -> str | None:
        """Return the name of the flag that chooses the tissue, or None, refusing conflicts."""
        flags = self._given("ring", "line", "grid", "hexagonal", "continuum", "tissue")
        kinds = [name for name, value in flags.items() if value is not None]
        if len(kinds) > 1:
            raise JaxfilterError(f"Choose one tissue, not both --{kinds[0]} and --{kinds[1]}.")
        if self.boundary and kinds and kinds[0] in ("ring", "continuum"):
            raise JaxfilterError(f"--boundary is for a tissue with edges, not --{kinds[0]}.")
        return kinds[0] if kinds else None

    def _stated_pixel_size(self, image: Path | None) -> "tuple[Path, PixelSize] | None":
        """Return the first of the tissue's file and `image` that states a pixel size, with it."""
        from jaxfilter.io.images.calibration import stated_size

        sized = ((path, stated_size(existing(path))) for path in filter(None, (self.tissue, image)))
        return next(((path, size) for path, size in sized if size), None)

    def _spacing(self, image: Path | None, axes: int) -> float | list[float]:
        """Parse --spacing. A grid with `axes` axes may have one for each; other tissues pass 0."""
        from jaxfilter.io.images.calibration import PIXEL_SIZE_RTOL

        if "," in self.spacing and axes and not self.spacing.startswith("0,"):
            return [parse.number(step, "--spacing") for step in self.spacing.split(",")]
        if self.spacing != "file":
            return parse.number(self.spacing, "--spacing")
        if (stated := self._stated_pixel_size(image)) is None:
            raise JaxfilterError("--spacing file: no file here states a pixel size. Give a number.")
        path, size = stated
        if axes == 3 and size.z is None:
            warn(
                f"{path} states no depth of a plane, which is taken to be a pixel's width. Give "
                f"all three, as in --spacing DEPTH,{size.y:g},{size.x:g}."
            )
        if (factor := convert_length(1.0, size.unit, self.unit or size.unit)) is None:
            raise JaxfilterError(
                f"{path} states its pixel size in {size.unit}, which cannot be turned into "
                f"{self.unit}. Leave --unit out, or give a number as the --spacing."
            )
        steps = [factor * step for step in (size.z or size.x, size.y, size.x)][-max(axes, 1) :]
        return steps[-1] if np.allclose(steps, steps[-1], PIXEL_SIZE_RTOL, 0) else steps

    @wait_notice("Making the tissue")
    def build(self, files: FieldOptions | None = None) -> "jf.Tissue":
        """Return the tissue, for a command that reads no field."""
        _warn_unused({"index": self.index} | (vars(files) if files else {}), "no field is read")
        if self.tissue is None:
            _warn_unused(self._given(*_TEXT_FLAGS), "no table is read")
        return self._build()

    def _given(self, *names: str) -> dict[str, Any]:
        """Return the values of these flags by name."""
        return {name: getattr(self, name) for name in names}

    def _build(
        self, shape: tuple[int, ...] = (40, 40), image: Path | None = None, frame: str | None = None
    ) -> "jf.Tissue":
        """Return the tissue with its unit. `shape` is that of the default grid.

        `image` is a field's file, which may state the pixel size, and `frame` is that field's
        frame.
        """
        tissue = self._construct(shape, image, frame)
        stated = self._stated_pixel_size(image) if self.spacing == "file" else None
        unit = self.unit or (stated[1].unit if stated else None)
        if tissue.unit and self.unit and tissue.unit != (unit_symbol(self.unit) or self.unit):
            warn(
                f"{self.tissue} states its lengths in {tissue.unit}, and --unit only renames them "
                f"as {self.unit}. To convert them, give a --spacing too."
            )
        return tissue.with_unit(unit_symbol(unit) or unit) if unit else tissue

    def _construct(
        self, shape: tuple[int, ...], image: Path | None, frame: str | None
    ) -> "jf.Tissue":
        """Call the constructor or the loader that the flags choose."""
        kind = self._tissue_flag()
        shape = shape if self.grid is None else parse.sizes(self.grid, "--grid")
        spacing: Any = self._spacing(image, len(shape) if kind in (None, "grid") else 0)
        units: dict[str, Any] = {"spacing": spacing, "physical": self.physical}
        if self.tissue is not None:
            return self._from_file(self.tissue, spacing, self.tissue_frame or frame)
        _warn_unused(self._given(*_TISSUE_FILE_FLAGS.values()), "there is no --tissue")
        if self.ring is not None:
            return jf.ring(self.ring, **units)
        if self.hexagonal is not None:
            shape = parse.sizes(self.hexagonal, "--hexagonal")
            return jf.hexagonal(shape, self._boundaries("periodic"), **units)
        if self.continuum is not None:
            low, high = parse.pair(self.continuum, "--continuum")
            wavenumbers = (
                np.geomspace(low, high, 200) if 0 < low < high else np.linspace(low, high, 201)[1:]
            )
            return jf.continuum(np.r_[0, wavenumbers], spacing=spacing)
        cells = self.line if kind == "line" else shape
        return jf.grid(cells, self._boundaries("no-flux"), **units)  # type: ignore[arg-type]

    def _boundaries(self, default: str) -> str | list[str]:
        """Parse --boundary into one boundary condition, or one for each axis."""
        edges = (self.boundary or default).split(",")
        return edges if len(edges) > 1 else edges[0]

    def _from_file(self, path: Path, spacing: float, frame: str | None) -> "jf.Tissue":
        """Call `load_tissue`, and respell its messages with the flags of the --tissue file."""
        keywords = {name: getattr(self, flag) for name, flag in _TISSUE_FILE_FLAGS.items()}
        keywords |= self._given("physical", "boundary", *_TEXT_FLAGS)
        try:
            keywords |= {
                "coordinates": self.coordinates and self.coordinates.split(","),
                "frame": parse_frame(frame, "--tissue-frame"),
                "id_column": parse_id_column(self.tissue_id_column),
                "rows": parse.assignments(self.tissue_rows, "--tissue-rows") or None,
                "value": _parse_value(self.value),
                "threshold": _parse_threshold(self.threshold),
            }
            with _recorded_warnings() as caught:
                tissue = jf.load_tissue(path, spacing=spacing, **keywords)
        except JaxfilterError as error:
            raise JaxfilterError(with_flags(str(error), _TISSUE_SPELLINGS)) from None
        for warning in caught:
            warning.args = (with_flags(str(warning), _TISSUE_SPELLINGS),)
            warnings.warn(warning, stacklevel=2)
        return tissue

    def with_fields(
        self, paths: Sequence[Path], options: FieldOptions, missing: float | None = None
    ) -> "tuple[jf.Tissue, list[np.ndarray]]":
        """Return the tissue and the fields on it. The default is a grid of the first's shape."""
        if not paths:
            return self.build(options), []
        with _recorded_warnings() as caught:
            found = self._with_fields(paths, options, missing)
        files = len(paths) + bool(self.tissue)
        unused = [w.option if isinstance(w, UnusedOptionWarning) else None for w in caught]
        for warning, option in zip(caught, unused, strict=True):
            # A text flag counts as used if any of the files needs it.
            if not (option in _TEXT_FLAGS and unused.count(option) < files):
                warnings.warn(warning, stacklevel=2)
        return found

    def _with_fields(
        self, paths: Sequence[Path], options: FieldOptions, missing: float | None
    ) -> "tuple[jf.Tissue, list[np.ndarray]]":
        """Do the work of `with_fields`, which filters the warnings."""
        from jaxfilter.io.images.calibration import with_pixel_size

        shared: dict[str, Any] = self._given("index", *_TEXT_FLAGS) | {"missing": missing}
        first, *rest = reads = [
            functools.partial(jf.load_field, path, **shared, **own)
            for path, own in zip(paths, options.for_fields(len(paths)), strict=True)
        ]
        if self._tissue_flag() is None:
            _warn_unused({"resample": options.resample and not rest}, "no tissue is given")
            tissue, fields, reads = self._build((field := first()).shape, paths[0]), [field], rest
        else:
            frame = options.frame[0] if options.frame else None
            tissue, fields = self._build_for_field(paths[0], frame), []
        fields += [read(tissue=tissue, resample=options.resample) for read in reads]
        if self.tissue is not None or (stated := self._stated_pixel_size(paths[0])) is None:
            return tissue, fields
        if options.resample and first().shape != tissue.shape:
            if self.spacing == "file":
                warn(f"--spacing file is a pixel of {paths[0]}, but the cells are not its pixels.")
            return tissue, fields
        return with_pixel_size(tissue, stated[1]), fields

    def _build_for_field(self, image: Path, frame: str | None) -> "jf.Tissue":
        """Return the tissue for a field, trying the field's frame on the tissue's file first."""
        if self.tissue is not None and frame:
            with contextlib.suppress(JaxfilterError):  # the labels may be a stack too
                return self._build(image=image, frame=frame)
        return self._build(image=image)

    def described(self, tissue: "jf.Tissue") -> dict[str, Any]:
        """Return the report's entries on the tissue, with its counts if it came from a file."""
        found: dict[str, Any] = {"tissue": repr(tissue)}
        if tissue.physical:
            found["units"] = "physical: diffusion rates are in length^2 / time"
        elif self.spacing != "1" and self.continuum is None:
            found["units"] = "rates are per cell, whatever the spacing; --physical changes that"
        return found | ({"read": tissue.census._asdict()} if self.tissue else {})

    def spacing_note(self, image: Path | None = None) -> str | None:
        """Return a note that a file states a pixel size, if --spacing was not given."""
        if self.spacing != "1" or (stated := self._stated_pixel_size(image)) is None:
            return None
        path, size = stated
        sides = [f"{side:.6g}" for side in size[:3] if side]
        steps = " x ".join(sides) if len(set(sides)) > 1 else sides[0]
        return f"{path} states a pixel size of {steps} {size.unit}; use it with --spacing file"
