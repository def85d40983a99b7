"""Read and write model files.

A model file is TOML with [parameters], and [equations] or [reactions]. The rest is optional.
"""

import dataclasses
import json
import os
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from jaxfilter.cell.model import Labels, Model, Start, definition_of
from jaxfilter.cell.parameter_notes import notes_from_comments
from jaxfilter.cell.reactions import Chemistry
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.cell.text_models import text_model, written_cell
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.io.files import PathLike, existing, read_text, writing
from jaxfilter.io.sbml.load import load_sbml
from jaxfilter.validation import limits

FORMAT = 3  # the newest version of the file format
_TEXTS = ("name", "description", "readout", "input")
_TABLES = ("parameters", "reactions", "diffusion", "equations", "start", "readouts")
# TOML wants quotes around a key such as a Greek letter, but people do not write them.
_BARE_KEY = re.compile(r"^([ \t]*)(\w*[^\x00-\x7f\W]\w*)(?=[ \t]*=[^=])", re.MULTILINE)
_TYPOGRAPHIC_MINUS = re.compile(r"^([^=\n#]*=[ \t]*(?:[0-9.]+[eE])?)[\u2212\u2013]", re.MULTILINE)
# Matches a "model name" line or an unquoted reaction, in a file with no TOML table.
_ANTIMONY = re.compile(
    r"\A(?![\s\S]*^[ \t]*\[\w+\])[\s\S]*?^[ \t]*(model[ \t]+\*?\w|[^\n\"'#=]*[-=]>[^\n\"]*;)",
    re.MULTILINE,
)
_FROM_ANTIMONY = (
    "This is an Antimony model, which is not read directly. Export it as SBML, as with "
    'tellurium.loada(text).exportToSBML("model.xml"), and load that file.'
)


def builtin_models() -> list[str]:
    """Return the names of the built-in models, sorted."""
    files = resources.files("jaxfilter").joinpath("models").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def builtin_file(name: str) -> str:
    """Return the text of a built-in model's file."""
    return resources.files("jaxfilter").joinpath("models", f"{name}.toml").read_text("utf-8")


def load_model(source: PathLike) -> Model:
    """Load a built-in model by its name, or a model file by its path.

    An SBML file gives one uncoupled cell. Use `load_sbml` to say how its species travel. The
    command `jaxfilter models` lists the built-in models.

    Args:
        source: The name of a built-in model, or the path of a TOML model file or an SBML file.

    Returns:
        The `Model`, with the parameter values and the initial state that the file gives.

    Raises:
        JaxfilterError: If there is no such model or file, or the file is not a valid model.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> model.states
        ('sox9', 'bmp', 'wnt')
    """
    _require_path(source, "load_model takes a built-in model's name or a file's path")
    if isinstance(source, str) and source in builtin_models():
        return parse_model(builtin_file(source), source)
    path = Path(source).expanduser()
    if isinstance(source, str) and not path.suffix and not path.exists() and len(path.parts) <= 1:
        match_name(source, builtin_models(), "model", " (and no file has that name)")
    text = read_text(existing(path, limits.MODEL_FILE_BYTES))
    if text.lstrip().startswith("<"):
        return load_sbml(path)
    try:
        return parse_model(text, path.stem)
    except JaxfilterError as error:
        is_antimony = "Not valid TOML" in str(error) and (
            path.suffix.lower() in (".ant", ".antimony") or _ANTIMONY.search(text)
        )
        raise JaxfilterError(f"{path}: {_FROM_ANTIMONY if is_antimony else error}") from None


def _require_path(path: object, wanted: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise JaxfilterError(f"{wanted}, not {type(path).__name__}.")
    if isinstance(path, str) and "\n" in path:
        raise JaxfilterError(f"{wanted}, not several lines of text. Save those as a file first.")


def parse_model(text: str, name: str) -> Model:
    """Build a model from the text of a model file. `name` is used if the text gives none."""
    document = _toml(text)
    if (version := document.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        raise JaxfilterError(
            f"The model has format {version!r}; this release reads up to {FORMAT}. "
            "Upgrade jaxfilter."
        )
    for key, value in document.items():
        wanted = dict if match_name(key, (*_TEXTS, *_TABLES), "entry") in _TABLES else str
        if not isinstance(value, wanted):
            form = f"a table, headed [{key}]" if wanted is dict else "text in quotes"
            raise JaxfilterError(f"{key} must be {form}.")
    parameters, *chemistry, equations, start, readouts = (document.get(k, {}) for k in _TABLES)
    texts: dict[str, Any] = {"name": name} | {k: document[k] for k in _TEXTS if k in document}
    labels = Labels(**texts, meanings=notes_from_comments(text, parameters))
    equations, readouts, *chemistry = map(_formulas, (equations, readouts, *chemistry))
    return text_model(equations, readouts, parameters, start, labels, Chemistry(*chemistry))


def _toml(text: str) -> dict[str, Any]:
    """Parse TOML, accepting typographic minus signs and spaces, and unquoted non-ASCII keys."""
    text = _TYPOGRAPHIC_MINUS.sub(r"\1-", text.replace("\xa0", " "))
    try:
        return tomllib.loads(_BARE_KEY.sub(r'\1"\2"', text))
    except RecursionError:
        raise JaxfilterError("The file is nested too deeply to be a model.") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:120] if number else ""
        hint = 'Write name = number, or name = "an expression in straight quotes".'
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "Write decimals with a point."
        raise JaxfilterError(f"Not valid TOML: {error}.\n    {line}\n{hint}") from None


def _formulas(table: dict[str, Any]) -> dict[str, str]:
    """Return a table's entries as expression strings, refusing any but text and numbers."""
    for name, formula in table.items():
        if isinstance(formula, bool) or not isinstance(formula, str | int | float):
            raise JaxfilterError(f"The expression for {name} must be text in quotes.")
    return {name: str(formula) for name, formula in table.items()}


def _oldest_format(cell: TextCell, start: Start) -> int:
    """Return the oldest file format that can express the model, so older releases can read it."""
    if any(isinstance(value, str) for value in start.values()):
        return 3
    is_plain = all(kind in ("laplacian", "neighbor_mean") for _, kind in cell.signals)
    return 1 if is_plain and len(cell.rounds) <= 1 and not any(cell.chemistry) else 2


def model_text(model: Model) -> str:
    """Return the text of a model file that loads as `model`."""
    cell, start = written_cell(model), definition_of(model).written_start
    labels = definition_of(model).labels
    lines = [f"format = {_oldest_format(cell, start)}"]
    for key in _TEXTS:
        if (value := getattr(labels, key)) is not None and (value or key == "name"):
            lines.append(f"{key} = {_quoted(value)}")
    tables: tuple = (model.params, *cell.chemistry, cell.other_terms, start, cell.formulas)
    for heading, table in zip(_TABLES, tables, strict=True):
        lines += ["", f"[{heading}]"] if table else []
        for name, value in table.items():
            shown = _quoted(value) if isinstance(value, str) else repr(float(value))
            key = name if re.fullmatch("[A-Za-z0-9_]+", name) else _quoted(name)
            meaning = labels.meanings.get(name) if heading == "parameters" else None
            lines.append(f"{key} = {shown}" + f"  # {meaning}" * bool(meaning))
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    """Return `text` as a TOML string."""
    quoted = json.dumps(text, ensure_ascii=False)
    return quoted.replace("\x7f", "\\u007f").replace("\xa0", "\\u00a0")


def save_model(model: Model, path: PathLike) -> None:
    """Write a model to a TOML model file, which `load_model` reads back as an equal model.

    The file is written atomically, and missing folders are created.

    Args:
        model: A model defined by equations or reactions, as text or in a file.
        path: The file to write. An existing file is replaced.

    Raises:
        JaxfilterError: If the model is defined by Python functions, or the file cannot be written.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=5.0)
        >>> jf.save_model(model, "faster.toml")
        >>> jf.load_model("faster.toml").params["D"]
        5.0
    """
    text = model_text(model)
    _require_path(path, "save_model takes a model, and then a file's path")
    with writing(path) as partial:
        partial.write_text(text, "utf-8")


def default_readout_and_input(model: Model) -> tuple[str, str]:
    """Return the readout and the input that the model's file names, or else its first state."""
    labels = definition_of(model).labels
    return labels.readout or model.states[0], labels.input or model.states[0]


def parameter_meanings(model: Model) -> dict[str, str]:
    """Return each parameter's description, from the comments in the model's file."""
    return dict(definition_of(model).labels.meanings)


def with_readout_and_input(model: Model, readout: str, input: str) -> Model:
    """Return the model with this default readout and input."""
    definition = definition_of(model)
    labels = dataclasses.replace(definition.labels, readout=readout, input=input)
    return dataclasses.replace(definition, labels=labels).model()


def with_source(model: Model, state: str, value: float) -> tuple[Model, str]:
    """Add a constant source term to the equation of `state`, as a new parameter.

    Returns the new model and the parameter's name.
    """
    cell, name = written_cell(model), f"{state}_source"
    while name in (*model.params, *model.readouts):
        name += "_"
    equations = cell.other_terms | {state: f"({cell.other_terms.get(state, 0)}) + {name}"}
    params, labels = model.params | {name: value}, definition_of(model).labels
    start = definition_of(model).written_start
    return text_model(equations, cell.formulas, params, start, labels, cell.chemistry), name
