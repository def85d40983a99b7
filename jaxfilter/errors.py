"""The package's errors and warnings, and the name lookup that most of them come from."""

import difflib
import inspect
import reprlib
import unicodedata
import warnings
from collections.abc import Iterable


class JaxfilterError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class SteadyStateError(JaxfilterError):
    """No steady state was found, or the model cannot be linearized at the one found."""


class UnstableError(JaxfilterError):
    """The homogeneous state is unstable, so the tissue is not a filter."""


class InputWarning(UserWarning):
    """Input was read, but may not have been meant so. The message names the remedy."""


class UnusedOptionWarning(InputWarning):
    """Its message begins with the option's name."""


def warn(warning: str | InputWarning) -> None:
    """The warning points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxfilter":
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, InputWarning, stacklevel=level)


def join_names(names: Iterable[object], most: int = 24) -> str:
    """Names for a message, cut short if there are many."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + more


def short_repr(value: object) -> str:
    """A wrong argument for a message, cut short if it is long."""
    short = reprlib.Repr()
    short.maxstring = short.maxother = 60
    return short.repr(value)


def match_name(name: object, options: Iterable[str], what: str, where: str = "") -> str:
    """The option that `name` means, or an error with the nearest match."""
    known = list(options)
    if isinstance(name, str) and name in known:
        return name
    if not isinstance(name, str):
        raise JaxfilterError(
            f"Unknown {what} {short_repr(name)}{where}. Give a name, as a string: "
            f"{join_names(known)}."
        )
    # Python normalizes keyword arguments, so a micro sign arrives as a Greek mu.
    normal = unicodedata.normalize("NFKC", name)
    for option in known:
        if unicodedata.normalize("NFKC", option) == normal:
            return option
    lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(normal.lower(), lower, n=1, cutoff=0.5)
    hint = f" Did you mean {lower[close[0]]!r}?" if close else ""
    raise JaxfilterError(f"Unknown {what} {name!r}{where}.{hint} Choose from: {join_names(known)}.")
