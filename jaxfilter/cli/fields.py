"""The flags that say how to read fields from files."""

import dataclasses
from typing import Annotated, Any

from typer import Option

from jaxfilter.cli import parse
from jaxfilter.cli.options import last
from jaxfilter.cli.output import warn
from jaxfilter.errors import JaxfilterError

PerField = list[str] | None  # once for all fields, or once for each, where '' is none


def parse_frame(text: str | None, flag: str) -> str | tuple[int, ...] | None:
    """Parse the value of --frame into the `frame` keyword of the loaders."""
    return text if text is None or text == "all" else parse.sizes(text, flag)


def parse_id_column(text: str | None) -> str | bool | None:
    """Parse the value of --id-column, in which "none" means False."""
    return False if text == "none" else text


@dataclasses.dataclass
class FieldOptions:
    """The flags that mirror keywords of `load_field`. Most can be given once for each field."""

    channel: Annotated[PerField, Option(help="Of a colour or multi-channel image.")] = None
    frame: Annotated[PerField, Option(help="Of a stack: 3, or 3,0 for two axes, or all.")] = None
    column: Annotated[
        PerField, Option(help="Of a table, or all; or an array of an NPZ, MATLAB or mesh file.")
    ] = None
    rescale: Annotated[
        PerField, Option(metavar="LOW:HIGH", help="Map the field's range to this one.")
    ] = None
    resample: Annotated[
        bool, Option("--resample", help="Stretch the field over a tissue of another shape.")
    ] = False
    id_column: Annotated[
        PerField, Option(help="Of a table's cell ids; none if it is in the tissue's order.")
    ] = None
    rows: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Take only these rows of a table.")
    ] = None
    table: Annotated[
        PerField, Option(help="Of a file with several, from 0; or a spreadsheet's sheet.")
    ] = None

    def for_fields(self, count: int) -> list[dict[str, Any]]:
        """Return the keywords of `load_field` for each of `count` fields."""
        if count > 1 and len(self.rescale or ()) == 1:
            warn(f"--rescale applies to all {count} fields. Give it once for each, or '' for none.")
        names = ("channel", "frame", "column", "rescale", "id_column", "table")
        return [
            {
                "channel": channel,
                "frame": parse_frame(frame, "--frame"),
                "column": column,
                "rescale": rescale and parse.pair(rescale, "--rescale"),
                "id_column": parse_id_column(ids),
                "rows": parse.assignments(self.rows, "--rows") or None,
                "table": table,
            }
            for channel, frame, column, rescale, ids, table in zip(
                *(self._each(name, count) for name in names), strict=True
            )
        ]

    def _each(self, name: str, count: int) -> list[str | None]:
        """Return a flag's value for each of `count` fields."""
        given, flag = getattr(self, name) or [""], f"--{name.replace('_', '-')}"
        if 1 in (count, len(given)):
            given = [last(given, flag)] * count
        if len(given) != count:
            raise JaxfilterError(
                f"{flag} was given {len(given)} times, for {count} fields. Give it once for all, "
                "or once for each, with '' where it does not apply."
            )
        return [text or None for text in given]
