"""`--input` and `--prepattern`, in pairs."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.fields import FileOptions
from jaxfilter.cli.options import last
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError

Fields = dict[str, np.ndarray]
Prepatterns = Annotated[
    list[Path] | None,
    Option(
        "--prepattern",
        help="The input's value in each cell. Repeat it with each --input; a flag such as --column "
        "is then given once for all, or once for each.",
    ),
]


def paired(inputs: list[str], paths: list[Path] | None) -> dict[str, Path]:
    """The first input with the first file, and so on."""
    if not paths:
        last(inputs, "--input")
        return {}
    if len(set(inputs)) == 1 or len(paths) == 1:
        return {last(inputs, "--input"): last(paths, "--prepattern")}
    if not len(inputs) == len(set(inputs)) == len(paths):
        raise JaxfilterError(
            f"There are {len(paths)} prepatterns for the inputs {', '.join(inputs)}. Give each "
            "--input once, with its own --prepattern."
        )
    return dict(zip(inputs, paths, strict=True))


def read_prepatterns(
    inputs: list[str],
    paths: list[Path] | None,
    cells: TissueOptions,
    files: FileOptions,
    allow_bare: bool = False,
) -> "tuple[jf.Tissue, Fields]":
    """With `allow_bare`, the inputs have a use even if there are no files."""
    pairs = {} if allow_bare and not paths else paired(inputs, paths)
    tissue, fields = cells.with_fields(list(pairs.values()), files)
    return tissue, dict(zip(pairs, fields, strict=True))


def mean_of(field: np.ndarray) -> float:
    """A mean that is only rounding must not turn a conserved total into a drifting one."""
    return float(field.mean()) if abs(field.mean()) > 1e-12 * np.abs(field).max() else 0.0


def about_means(model: "jf.Model", fields: Fields) -> "tuple[jf.Model, Fields]":
    """The model with each input at its field's mean, and the fields by their names in it."""
    from jaxfilter.io.models import with_source

    named = {}
    for name, field in fields.items():
        if name in model.params:
            model = model.with_params({name: mean_of(field)})
        elif mean_of(field):
            model, name = with_source(model, name, mean_of(field))
        named[name] = field
    return model, named
