"""Sizes past which input is refused, before anything large is allocated."""

import os

from jaxfilter.errors import JaxfilterError

EXPRESSION_LENGTH = 50_000
EXPRESSION_NESTING = 64
STATES = 500
MODEL_FILE_BYTES = 50_000_000
TABLE_BYTES = 500_000_000
IMAGE_VALUES = 2**30


def machine_memory() -> int:
    """Bytes of memory in this machine, or a generous guess where it does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 2**36


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than the machine has."""
    if needed > (available := machine_memory()):
        raise JaxfilterError(
            f"{what} needs about {needed / 2**30:,.0f} GiB, and this machine has "
            f"{available / 2**30:,.0f} GiB of memory. {remedy}"
        )
