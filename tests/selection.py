"""A pytest plugin that tells the slow tests from the rest.

`@pytest.mark.slow` marks a whole test. `@pytest.mark.slow_except(id, ...)` marks every case of a
parametrized test but those with the given ids.
"""

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--no-slow", action="store_true", help="leave out slow tests, unless named as FILE::TEST"
    )


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    cases = yield
    if isinstance(cases, list) and cases and (mark := cases[0].get_closest_marker("slow_except")):
        if unknown := set(mark.args) - {case.callspec.id for case in cases}:
            raise ValueError(f"{cases[0].originalname} has no cases with the ids {unknown}.")
        for case in cases:
            if case.callspec.id not in mark.args:
                case.add_marker(pytest.mark.slow)
    return cases


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--no-slow"):
        return
    arguments = (argument.partition("::") for argument in config.args)
    named = {((config.invocation_params.dir / path).resolve(), name) for path, _, name in arguments}
    kept, left_out = [], []
    for item in items:
        is_named = any((item.path.resolve(), n) in named for n in (item.name, item.originalname))
        (left_out if item.get_closest_marker("slow") and not is_named else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept
