"""`jaxfilter screen`: search small gene networks for those that form patterns or filter."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxfilter as jf
from jaxfilter.cli import cluster, parse
from jaxfilter.cli.options import Json, Picture, Seed, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix

if TYPE_CHECKING:
    import xarray

_LEADING = 8  # how many of the best networks are reported and drawn
Edges = Annotated[
    list[str] | None, Option(metavar="EDGE", help="In quotes: 'A->B', 'A-|B', or 'A-B' for either.")
]


@with_groups
def screen(
    nodes: Annotated[int, Argument(help="How many genes: A, B, C and so on.")],
    cells: TissueOptions,
    diffusing: Annotated[
        int | None, Option(help="How many of the first diffuse; by default, all that can.")
    ] = None,
    contact: Annotated[int, Option(help="How many of the next signal by contact.")] = 0,
    require: Edges = None,
    forbid: Edges = None,
    edges: Annotated[str | None, Option(metavar="N|LEAST:MOST", help="How many edges.")] = None,
    hill: Annotated[float, Option(help="The Hill coefficient.")] = 2.0,
    competitive: Annotated[
        bool, Option("--competitive", help="Regulators compete for one site.")
    ] = False,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="NAME=LOW:HIGH",
            help="Of basal, rate, decay, K or D, or of one parameter such as K_A_B.",
        ),
    ] = None,
    wanted: Annotated[
        str, Option(help="turing, or a stable bandpass, lowpass, highpass or bandstop.")
    ] = "turing",
    readout: Annotated[
        str | None, Option(help="Of a passband: a node, or any; A by default.")
    ] = None,
    input: Annotated[
        str | None, Option(help="Of a passband: a node, or any; A by default.")
    ] = None,
    peak_ratio: Annotated[float, Option(help="The least peak gain over the uniform gain.")] = 1.0,
    samples: Annotated[int, Option(help="Parameter sets for each network.")] = 10_000,
    seed: Seed = 0,
    output: Annotated[
        Path, Option("--output", "-o", help="Each network's share and example, as CSV.")
    ] = Path("jaxfilter-screen.csv"),
    picture: Picture = Path("jaxfilter-screen.png"),
    examples: Annotated[
        Path | None, Option(help="A folder for the leading networks' examples, as model files.")
    ] = None,
    store: Annotated[
        Path | None, Option(help="A folder from which the same command resumes.")
    ] = None,
    distributed: cluster.Distributed = False,
    json: Json = False,
) -> None:
    """Find which small gene networks can make a pattern, and for what share of parameters."""
    checked_suffix(output, (".csv",))
    if distributed:
        cluster.join()
    family = jf.networks(
        nodes,
        diffusing,
        contact=contact,
        require=require or (),
        forbid=forbid or (),
        edges=_edge_counts(edges),
        hill=hill,
        competitive=competitive,
        ranges={
            name: (parse.pair if ":" in text else parse.number)(text, "--range")
            for name, text in parse.assignments(ranges, "--range").items()
        },
    )
    tissue = cells.build()
    path: dict[str, Any] = {"readout": readout, "input": input, "peak_ratio": peak_ratio}
    atlas = jf.screen(family, tissue, wanted, samples, seed=seed, store=store, **path)
    if distributed and not cluster.leave():
        return
    shares = atlas["share"].to_numpy()
    ranked = np.argsort(-shares, stable=True)
    leading = [int(i) for i in ranked[:_LEADING] if shares[i] > 0]
    _write_table(output, family.describe, atlas.isel(network=ranked))
    found = {
        "family": repr(family),
        **cells.described(tissue),
        "wanted": wanted,
        "sets": len(family) * samples,
        "networks_that_can": np.count_nonzero(shares),
        "share": shares.mean(),
        "undecided": atlas["undecided"].to_numpy().mean(),
        "leading": [
            {"network": i, "share": shares[i], "edges": family.describe(i)} for i in leading
        ],
        "output": output,
    }
    if leading:
        height = 5.6 if len(leading) > _LEADING // 2 else 3.1  # two rows of networks, or one
        figure, ((ax,),) = panels(1, 1, (10.0, height), f"{wanted}: {family}, on a {tissue}")
        jf.plot.networks(atlas, _LEADING, ax=ax)
        found["picture"] = save(figure, picture)
    else:
        warn("No parameter set succeeded. Try more --samples, other ranges, or a larger tissue.")
    for index in leading if examples else ():
        one = atlas.isel(network=index)
        values, state = (one[name].to_series().to_dict() for name in ("example", "example_state"))
        model = family[index].with_params(values).with_start(state)
        jf.save_model(model, Path(examples or "") / f"{model.name}.toml")
    report(found | {"examples": examples if leading else None}, json)


def _edge_counts(text: str | None) -> tuple[int, int] | None:
    """Parse --edges into the least and the greatest number of edges."""
    if text is None:
        return None
    if not (len(parts := text.split(":")) <= 2 and all(part.isdecimal() for part in parts)):
        raise JaxfilterError(f"--edges: write a number, or LEAST:MOST, not {text!r}.")
    return int(parts[0]), int(parts[-1])


def _write_table(path: Path, edges: Callable[[int], str], atlas: "xarray.Dataset") -> None:
    """Write a CSV row for each network: its edges, its share, and an example parameter set."""
    from jaxfilter.io.tables.writing import write_csv

    names = ["share", "share_low", "share_high", "undecided"]
    names += [*atlas["parameter"].to_numpy(), *atlas["node"].to_numpy()]
    kept = ("share", "interval", "undecided", "example", "example_state")
    numbers = np.column_stack([atlas[name] for name in kept]).tolist()
    rows = zip(atlas["network"].to_numpy().tolist(), numbers, strict=True)
    write_csv(path, ["network", "edges", *names], ([i, edges(i), *n] for i, n in rows))
