"""Recognize and convert units of length, as files spell them."""

import re
import unicodedata

_MICROMETRES = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICROMETRES |= {"dm": 1e5, "inch": 25400.0}
_PREFIXES = {"pico": "p", "nano": "n", "micro": "µ", "milli": "m", "centi": "c", "": ""}
_SPELLINGS = {
    **dict.fromkeys(("um", "\u03bcm", "micron"), "µm"),
    **dict.fromkeys(("in", "inche"), "inch"),
    **dict.fromkeys(("\u00e5", "angstrom"), "Å"),
    **{name + m: f"{sign}m" for name, sign in _PREFIXES.items() for m in ("meter", "metre")},
}


def unit_symbol(unit: str) -> str | None:
    """Return the standard symbol of a unit of length, or None if `unit` is not one."""
    name = unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s")
    return _SPELLINGS.get(name) or (name if name in _MICROMETRES else None)


def convert_length(size: float, unit: str, wanted: str) -> float | None:
    """Convert a length from `unit` to `wanted`. Return None if either unit is unknown."""
    if unit == wanted:
        return size
    given, asked = unit_symbol(unit), unit_symbol(wanted)
    return size * _MICROMETRES[given] / _MICROMETRES[asked] if given and asked else None


def unit_in(heading: str) -> str | None:
    """Return the unit that ends a column's name, as in "X (µm)" or "x_um", or None."""
    words = re.findall(r"[^\W\d_]+", heading)
    # ImageJ's XM is a centre of mass.
    may_be_unit = len(words) > 1 and words[-1].lower() not in ("m", "in")
    return unit_symbol(words[-1]) if may_be_unit else None
