"""Parse the values of flags. Each function names `flag` in its error."""

import re

import numpy as np

from jaxfilter.errors import JaxfilterError


def number(text: str, flag: str) -> float:
    """Parse a number."""
    try:
        return float(text.replace("\u2212", "-"))
    except ValueError:
        raise JaxfilterError(
            f"{flag}: {text!r} is not a number. Write decimals with a point."
        ) from None


def pair(text: str, flag: str) -> tuple[float, float]:
    """Parse LOW:HIGH."""
    if len(parts := text.split(":")) != 2:
        raise JaxfilterError(f"{flag}: write LOW:HIGH, as in 0.1:50, not {text!r}.")
    return number(parts[0], flag), number(parts[1], flag)


def open_pair(text: str, flag: str) -> tuple[float | None, float | None]:
    """Parse LOW:HIGH, with None for an end that is left out."""
    low, high = (number(end, flag) if end else None for end in text.split(":", 1))
    return low, high


def values(text: str, flag: str) -> np.ndarray:
    """Parse LOW:HIGH:COUNT, LOW:HIGH:COUNT:log, or a list such as 1,2,5."""
    parts = text.split(":")
    if len(parts) == 1:
        return np.array([number(value, flag) for value in text.split(",")])
    if len(parts) < 3 or parts[3:] not in ([], ["log"]) or not parts[2].isdecimal():
        raise JaxfilterError(
            f"{flag}: write LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list such as 1,2,5, "
            f"not {text!r}."
        )
    low, high = pair(":".join(parts[:2]), flag)
    if parts[3:] and min(low, high) <= 0:
        raise JaxfilterError(f"{flag}: a log range needs positive ends, not {text!r}.")
    from jaxfilter.validation.limits import require_memory

    require_memory(24 * int(parts[2]), f"{flag} with {parts[2]} values", "Ask for fewer.")
    return (np.geomspace if parts[3:] else np.linspace)(low, high, int(parts[2]))


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Parse repeated NAME=VALUE flags into a dict of strings."""
    found = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in found:
            raise JaxfilterError(f"{flag}: write NAME=VALUE, once for each name, not {text!r}.")
        found[name] = value
    return found


def numbers(texts: list[str] | None, flag: str) -> dict[str, float]:
    """Parse repeated NAME=VALUE flags into a dict of numbers."""
    return {name: number(value, flag) for name, value in assignments(texts, flag).items()}


def sizes(text: str, flag: str) -> tuple[int, ...]:
    """Parse whole numbers separated by x or by commas, such as 40x40."""
    if not re.fullmatch(r"[0-9]+([x,\u00d7][0-9]+)*", text, re.IGNORECASE):
        raise JaxfilterError(f"{flag}: write whole numbers, as in 40x40, not {text!r}.")
    return tuple(map(int, re.findall("[0-9]+", text)))


def ranges(texts: list[str], flag: str) -> dict[str, tuple[float, float]]:
    """Parse repeated NAME=LOW:HIGH flags."""
    return {name: pair(text, flag) for name, text in assignments(texts, flag).items()}
