"""`jaxfilter fit`: fit parameters to a wavelength, a passband or an observed pattern."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxfilter as jf
from jaxfilter.cli import options, parse
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.fit_picture import draw_fit
from jaxfilter.cli.options import Json, ModelOptions, Picture, Seed, Steady, Volume
from jaxfilter.cli.output import report, save
from jaxfilter.cli.prepatterns import pair_inputs
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError


@options.with_groups
def fit(
    cell: ModelOptions,
    cells: TissueOptions,
    files: FieldOptions,
    free: Annotated[
        list[str], Option(metavar="NAME=LOW:HIGH", help="A parameter to fit, and its bounds.")
    ],
    wavelength: Annotated[
        float | None, Option(help="Target: the gain peaks at this wavelength.")
    ] = None,
    peak_gain: Annotated[
        float | None, Option(help="With --wavelength: the gain's size there.")
    ] = None,
    sharpness: Annotated[
        float | None, Option(help="With --wavelength: peak wavenumber over half-power width.")
    ] = None,
    passband: Annotated[
        str | None,
        Option(
            metavar="SHORT:LONG", help="Target: half-power edges. Leave one out for an open end."
        ),
    ] = None,
    max_variance: Annotated[
        float | None, Option(help="Target: a cap on any mode's variance.")
    ] = None,
    volume: Volume = None,
    pattern: Annotated[
        Path | None, Option(help="Target: an observed pattern, such as a micrograph.")
    ] = None,
    prepattern: Annotated[
        list[Path] | None,
        Option(help="The input that made --pattern, if it is known. Repeat it with each --input."),
    ] = None,
    margin: Annotated[float, Option(help="Every mode must decay at least at this rate.")] = 0.0,
    starts: Annotated[int, Option(help="How many starts run at once.")] = 8,
    seed: Seed = 0,
    output: Annotated[Path, Option("--output", "-o", help="The fitted model file.")] = Path(
        "jaxfilter-fit.toml"
    ),
    picture: Picture = Path("jaxfilter-fit.png"),
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Find stable parameters that give a wavelength, a passband or a pattern.

    If none are found, the closest are reported, no model is written, and the exit code is 1.
    """
    model, readout, names = cell.load_with_inputs()
    paths = pair_inputs(names, prepattern)
    input = next(iter(paths), names[-1])
    tissue, observed = cells.with_fields([pattern] if pattern else [], files)
    targets: list[Any] = []
    if wavelength is not None:
        targets.append(jf.Wavelength(wavelength, peak_gain=peak_gain, sharpness=sharpness))
    elif peak_gain is not None or sharpness is not None:
        raise JaxfilterError("--peak-gain and --sharpness go with --wavelength.")
    if passband is not None:
        if passband.count(":") != 1:
            raise JaxfilterError(
                f"--passband: write SHORT:LONG, SHORT: or :LONG, not {passband!r}."
            )
        targets.append(jf.Passband(*parse.open_pair(passband, "--passband")))
    if max_variance is not None:
        targets.append(jf.MaxVariance(max_variance, noise=options.noise_sources(volume, input)))
    elif volume is not None:
        raise JaxfilterError("--volume goes with --max-variance.")
    if observed:
        fields = {name: jf.load_field(path, tissue) for name, path in paths.items()}
        targets.append(jf.Pattern(observed[0], fields if len(fields) > 1 else fields.get(input)))
    if not targets or (prepattern and not pattern):
        raise JaxfilterError(
            "Give a target: --wavelength, --passband, --max-variance or --pattern."
        )
    bounds = parse.ranges(free, "--free")
    result = jf.fit(
        model,
        tissue,
        targets,
        readout=readout,
        input=input,
        free=bounds,
        margin=margin,
        starts=starts,
        seed=seed,
        steady=steady,
    )
    found = {
        **cells.described(tissue),
        "success": result.success,
        "parameters": result.params,
        "targets": [outcome._asdict() for outcome in result.outcomes]
        if json
        else "\n".join(map(str, result.outcomes)),
        "growth_rate": result.growth_rate,
        "on_a_bound": result.at_bounds,
        "undetermined": result.undetermined,
        "other_optima": [other.params | {"loss": other.loss} for other in result.alternatives],
    }
    pictured = draw_fit(model, result, tissue, targets, readout, input, steady, seed)
    if pictured is not None:
        found["picture"] = save(pictured, picture)
    if result.success:
        jf.save_model(result.model, output)
    report(found | {"output": output if result.success else None}, json)
    if not result.success:
        raise JaxfilterError(result.message)
