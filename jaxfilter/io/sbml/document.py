"""Parse an SBML file into a validated libSBML document, with its submodels flattened."""

import re
from pathlib import Path
from xml.parsers import expat

import libsbml

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import existing, read_text
from jaxfilter.validation import limits

_XML_DEPTH = 200  # the deepest nesting of elements that is passed to libSBML
_MOST_SUBMODELS = 2000  # bounds the size of the flattened model
_UNSUPPORTED = ("qual", "multi", "spatial", "arrays")
# These say nothing of the dynamics, so a flaw in them is no reason to refuse a model.
_DECORATION = {"notes", "annotation", "listOfLayouts", "listOfGlobalRenderInformation"}
_DRAWING_PREFIX = re.compile(
    r"""xmlns:([\w.-]+)\s*=\s*["'][^"']*/(?:layout/|render/|bcb/sbml/level2)[^"']*["']"""
)


def read(file: Path) -> libsbml.SBMLDocument:
    """Parse the file, refuse unsupported SBML packages, and flatten any comp submodels."""
    document = _parse(file)
    for package in _UNSUPPORTED:
        if document.getLevel() > 2 and document.isPackageEnabled(package):
            raise JaxfilterError(
                f"The SBML package {package} is not supported. Export a core-only model."
            )
    if document.getLevel() > 2 and document.isPackageEnabled("comp"):
        _count_submodels(document, document.getModel(), file, _MOST_SUBMODELS)
        document.setLocationURI(f"file:{file.resolve()}")
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            errors = _errors(document)
            reason = " ".join(errors[-1].getMessage().split()) if errors else ""
            raise JaxfilterError(f"Its comp submodels cannot be flattened. {reason}")
    return document


def _errors(document: libsbml.SBMLDocument) -> list[libsbml.SBMLError]:
    """Return the problems that libSBML logged as errors or worse."""
    found = (document.getError(i) for i in range(document.getNumErrors()))
    return [problem for problem in found if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]


def _parse(file: Path) -> libsbml.SBMLDocument:
    """Parse one file with libSBML, without its notes, annotations and layout."""
    text = _XmlSanitizer(re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(file))).without_decoration()
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    if (problems := _errors(document)) or document.getModel() is None:
        reason = "it has no model"
        if problems:
            reason = f"line {problems[0].getLine()}: {problems[0].getShortMessage()}"
        raise JaxfilterError(f"Not valid SBML: {reason}.")
    return document


def _count_submodels(
    document: libsbml.SBMLDocument, model: libsbml.Model, file: Path, allowed: int
) -> int:
    """Count the submodels that flattening would create, and raise an error at `allowed`.

    External files that define submodels are parsed and checked too.
    """
    count, definitions = 0, document.getPlugin("comp")
    for submodel in model.getPlugin("comp").getListOfSubmodels() if definitions else ():
        name, place, source = submodel.getModelRef(), file, document
        if (outside := definitions.getExternalModelDefinition(name)) is not None:
            if re.match(r"\w\w+:", address := outside.getSource().removeprefix("file:")):
                raise JaxfilterError(
                    f"The submodel {name} comes from {address}, which is never fetched. Save it "
                    "beside this file, and put its file name there."
                )
            place = existing(file.parent / address, limits.MODEL_FILE_BYTES)
            name, source = outside.getModelRef(), _parse(place)
        plugin = source.getPlugin("comp")
        inner = (plugin and plugin.getModelDefinition(name)) or source.getModel()
        if count + 1 >= allowed:
            raise JaxfilterError(
                f"Its submodels contain each other, or number over {_MOST_SUBMODELS:,}."
            )
        # Each level uses up some of the allowance, so a model that contains itself ends soon.
        count += 1 + _count_submodels(source, inner, place, allowed - count - 20)
    return count


class _XmlSanitizer:
    """A pass over the XML that refuses entities and deep nesting before libSBML sees them.

    It also finds the notes, annotations and layout, so that they can be removed.
    """

    def __init__(self, text: str) -> None:
        self._data, self._parser = text.encode(), expat.ParserCreate("utf-8")
        self._depth, self._cut_depth = 0, 0
        self._cuts = [0]  # where kept and dropped stretches begin, in turn
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.DefaultHandlerExpand = lambda _: self._resume()

    def without_decoration(self) -> str:
        """Return the text without notes, annotations and layout, keeping its line numbers."""
        try:
            self._parser.Parse(self._data, True)
        except expat.ExpatError as error:
            raise JaxfilterError(f"Not valid XML: {error}.") from None
        ends = [*self._cuts[1:], len(self._data)]
        parts = [self._data[a:b].decode() for a, b in zip(self._cuts, ends, strict=True)]
        text = "".join("\n" * part.count("\n") if i % 2 else part for i, part in enumerate(parts))
        for prefix in map(re.escape, set(_DRAWING_PREFIX.findall(text))):
            text = re.sub(
                rf"""(?<=\s)(xmlns:{prefix}|{prefix}:\w+)\s*=\s*("[^"]*"|'[^']*')""", "", text
            )
        return text

    def _doctype(self, *_: str | int | None) -> None:
        raise JaxfilterError("It has a DOCTYPE, and XML entities are never expanded. Remove it.")

    def _resume(self) -> None:
        """Start a kept stretch here, if a dropped element has just ended."""
        if len(self._cuts) % 2 == 0 and not self._cut_depth:
            self._cuts.append(self._parser.CurrentByteIndex)

    def _start(self, name: str, _: dict[str, str]) -> None:
        self._resume()
        self._depth += 1
        if self._depth > _XML_DEPTH:
            raise JaxfilterError(f"Its XML is nested deeper than the limit of {_XML_DEPTH}.")
        if not self._cut_depth and self._depth > 1 and name.rpartition(":")[2] in _DECORATION:
            self._cut_depth = self._depth
            self._cuts.append(self._parser.CurrentByteIndex)

    def _end(self, _: str) -> None:
        self._resume()
        if self._cut_depth == self._depth:
            self._cut_depth = 0
        self._depth -= 1
