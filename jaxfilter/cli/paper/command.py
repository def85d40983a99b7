"""`jaxfilter demo` and `jaxfilter paper`: draw the demonstration and the paper's figures."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxfilter.cli.analyze import band_summary, summary
from jaxfilter.cli.options import Json, Picture, with_groups
from jaxfilter.cli.output import report, save
from jaxfilter.cli.paper import basics, digits, fgf, headline, notch
from jaxfilter.errors import match_name
from jaxfilter.reporting.progress import progress_bar

FIGURES = {
    "image-filters": basics.image_filters,
    "modes-1d": basics.modes_1d,
    "modes-2d": basics.modes_2d,
    "notch-schematic": notch.schematic,
    "notch-gradient": notch.gradient,
    "notch-kc": notch.inactivation,
    "notch-noise": notch.noise,
    "notch-models": notch.three_models,
    "digit-filters": digits.filters,
    "digit-noise": digits.noise,
    "digit-plates": digits.plates,
    "fgf-filters": fgf.filters,
    "fgf-plates": fgf.plates,
    "fgf-production": fgf.production,
    "fgf-noise": fgf.noise,
}


@with_groups
def demo(picture: Picture = Path("jaxfilter-demo.png"), json: Json = False) -> None:
    """Draw a pattern from a stable tissue: a random prepattern, the filter, and the pattern."""
    filt, figure = headline.draw()
    found = summary(filt) | band_summary(filt, headline.READOUT, headline.INPUT)
    report(found | {"picture": save(figure, picture)}, json)


@with_groups
def paper(
    name: Annotated[
        str | None, Argument(help=f"One of {', '.join(FIGURES)}. All by default.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the pictures.")] = Path(
        "jaxfilter-paper"
    ),
    json: Json = False,
) -> None:
    """Redraw the figures of Perkins and Arcak."""
    names, drawn = list(FIGURES) if name is None else [match_name(name, FIGURES, "figure")], {}
    with progress_bar("paper", "figures", len(names), None) as advance:
        for each in names:
            drawn[each] = save(FIGURES[each](), output / f"{each}.png")
            advance(1)
    report(drawn, json)
