"""A check for a warning that only some cases of a parametrized test expect."""

import contextlib

import pytest

from jaxfilter.errors import InputWarning


def warns_if(is_expected, match):
    """Require an `InputWarning` if `is_expected`. Otherwise any warning is an error, as usual."""
    return pytest.warns(InputWarning, match=match) if is_expected else contextlib.nullcontext()
