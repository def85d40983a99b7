"""The package's errors and warnings, and helpers that build their messages."""

import difflib
import inspect
import reprlib
import unicodedata
import warnings
from collections.abc import Iterable


class JaxfilterError(ValueError):
    """The error for input that cannot be used, and the base class of the package's other errors.

    It is a `ValueError`. Its message names the cause and the remedy.

    Examples:
        >>> import jaxfilter as jf
        >>> try:
        ...     jf.load_model("bruselator")
        ... except jf.JaxfilterError as error:
        ...     print(error)
        Unknown model 'bruselator' ... Did you mean 'brusselator'? ...
    """


class SteadyStateError(JaxfilterError):
    """The error when no steady state is found, or the model cannot be linearized at the one found.

    `analyze(..., throw=False)` reports the failure in `Filter.status` instead.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.Model(lambda x, v, p: {"u": 1 + x["u"] ** 2}, states=["u"])
        >>> try:
        ...     jf.analyze(model, jf.ring(32))
        ... except jf.SteadyStateError:
        ...     print("u grows without bound")
        u grows without bound
    """


class UnstableError(JaxfilterError):
    """The error when a result needs a stable homogeneous steady state, and that state is unstable.

    An unstable tissue has no steady response to an input, so it has no gain, passband or variance.
    Its dispersion relation, `Filter.growth_rate`, is still defined.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("brusselator").with_params(b=4.5, D=4)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> try:
        ...     filt.gain("u", "a")
        ... except jf.UnstableError:
        ...     print(bool(filt.growth_rate().max() > 0))
        True
    """


class InputWarning(UserWarning):
    """The warning for input that was accepted but may be a mistake. It names the remedy."""


class UnusedOptionWarning(InputWarning):
    """The warning that the keyword `option` does not apply to the file that was read."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def warn(warning: str | InputWarning) -> None:
    """Issue an `InputWarning`, attributed to the nearest calling line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxfilter":
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, InputWarning, stacklevel=level)


def join_names(names: Iterable[object], most: int = 24) -> str:
    """Join names with commas for a message, listing at most `most` and counting the rest."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + more


def short_repr(value: object) -> str:
    """Return the repr of a value for a message, abbreviated if it is long."""
    short = reprlib.Repr()
    short.maxstring = short.maxother = 60
    return short.repr(value)


def match_name(name: object, options: Iterable[str], what: str, where: str = "") -> str:
    """Return the entry of `options` that equals `name`, or raise an error with the closest.

    `what` and `where` complete the message "Unknown {what} {name}{where}".
    """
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
