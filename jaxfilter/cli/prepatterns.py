"""Pair each `--input` with its `--prepattern`, and read those files."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.fields import FieldOptions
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


def pair_inputs(inputs: list[str], paths: list[Path] | None) -> dict[str, Path]:
    """Pair the inputs with the files, in order."""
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
    files: FieldOptions,
    allow_bare: bool = False,
) -> "tuple[jf.Tissue, Fields]":
    """Return the tissue, and the prepattern of each input.

    `allow_bare` allows several inputs without files, for a command that has another use for them.
    """
    pairs = {} if allow_bare and not paths else pair_inputs(inputs, paths)
    tissue, fields = cells.with_fields(list(pairs.values()), files)
    return tissue, dict(zip(pairs, fields, strict=True))


def mean_of(field: np.ndarray) -> float:
    """Return a field's mean, or 0 if it is only rounding, which would break a conservation law."""
    return float(field.mean()) if abs(field.mean()) > 1e-12 * np.abs(field).max() else 0.0


def set_inputs_to_means(model: "jf.Model", fields: Fields) -> "tuple[jf.Model, Fields]":
    """Set each input of the model to its field's mean, to linearize there.

    A state that is driven with a nonzero mean gets a source parameter. Returns the new model, and
    the fields under the names of its inputs.
    """
    from jaxfilter.io.models import with_source

    named = {}
    for name, field in fields.items():
        if name in model.params:
            model = model.with_params({name: mean_of(field)})
        elif mean_of(field):
            model, name = with_source(model, name, mean_of(field))
        named[name] = field
    return model, named
