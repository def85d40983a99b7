"""Every public object has a docstring that stands alone under `help`, and its examples are right.

`python -m tests.test_docstrings NAME...` checks and runs those whose names start so.
"""

import contextlib
import dataclasses
import doctest
import enum
import inspect
import re
import sys
import tempfile
import warnings

import jaxfilter as jf

DOCUMENTED_DUNDERS = ("__getitem__", "__len__")


def public_objects():
    top = {name: getattr(jf, name) for name in jf.__all__}
    top |= {f"plot.{name}": getattr(jf.plot, name) for name in jf.plot.__all__}
    for name, value in top.items():
        yield name, value
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            is_public = not key.startswith(("_", "tree_")) or key in DOCUMENTED_DUNDERS
            if is_public and (inspect.isfunction(member) or isinstance(member, property)):
                yield f"{name}.{key}", member


def entries(docstring, *sections):
    """The names that these sections of a Google-style docstring describe."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n?|\n)*)", docstring, re.M)
    return set(re.findall(r"^    \**(\w+): \S", "\n".join(bodies), re.M))


def omissions(name, value):
    if not (docstring := inspect.cleandoc(value.__doc__ or "")):
        return ["a docstring"]
    sections, described = [], []
    if inspect.isfunction(value):
        signature = inspect.signature(value)
        described = [key for key in signature.parameters if key != "self"]
        sections += ["Returns"] * (signature.return_annotation not in (None, "None"))
        sections += ["Raises"] * (bool(described) and "." not in name)
        sections += ["Examples"] * ("__" not in name)
    elif inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        described = [field.name for field in fields] or list(inspect.get_annotations(value))
        described += list(value.__members__) if issubclass(value, enum.Enum) else []
        described += list(inspect.signature(value).parameters) if value is jf.Model else []
        described = [key for key in described if not key.startswith("_")]
        sections += ["Examples"]
    found = entries(docstring, "Args", "Attributes")
    return [key for key in described if key not in found] + [
        section for section in sections if f"\n{section}:\n" not in docstring
    ]


def run_examples(prefixes):
    """The number of failures. Each docstring starts with no names, in an empty folder."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures = 0
    for name, value in public_objects():
        if name.startswith(prefixes or ""):
            if missing := omissions(name, value):
                print(f"{name} lacks: {', '.join(missing)}")
            test = doctest.DocTestParser().get_doctest(value.__doc__ or "", {}, name, None, 0)
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                failures += runner.run(test).failed + len(missing)
    return failures


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    sys.exit(bool(run_examples(tuple(sys.argv[1:]))))
