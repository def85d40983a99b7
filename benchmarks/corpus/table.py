"""The corpus's table: a row for each model and layout, then a summary of each column."""

import itertools
import statistics
from collections.abc import Iterator, Sequence

from benchmarks.corpus.cases import LAYOUTS
from benchmarks.corpus.comparison import Comparison, comparisons
from benchmarks.measure import figure, table_row

_HIGHER_IS_BETTER = (2, 5)  # the columns of ratios


def _numbers(row: Comparison) -> list[float]:
    ours, numba, earlier = row.ours, row.numba, row.earlier
    numbers = [1e6 * ours.seconds, 1e6 * numba.seconds, numba.seconds / ours.seconds]
    numbers.append(ours.first_seconds)
    if earlier:
        numbers += [1e6 * earlier.seconds, earlier.seconds / ours.seconds, earlier.first_seconds]
    return numbers


def _note(row: Comparison, revision: str | None) -> str:
    notes = [f"Numba has the wrong state in {row.numba.different}"] if row.numba.different else []
    if row.earlier and row.earlier.sets < row.ours.sets:
        notes.append(f"{revision} on {row.earlier.sets:,} sets")
    if row.earlier and row.earlier.different:
        notes.append(f"{row.earlier.different} differ from {revision}")
    return "; ".join(notes)


def _summary(rows: Sequence[Comparison]) -> Iterator[tuple[str, Sequence[float]]]:
    every = itertools.zip_longest(*map(_numbers, rows))
    columns = [[number for number in column if number is not None] for column in every]
    ranked = [sorted(each, reverse=i in _HIGHER_IS_BETTER) for i, each in enumerate(columns)]
    yield "geometric mean", [statistics.geometric_mean(each) for each in columns]
    yield "median", [statistics.median(each) for each in columns]
    yield "best", [each[0] for each in ranked]
    yield "worst", [each[-1] for each in ranked]


def lines(names: Sequence[str], revision: str | None) -> Iterator[str]:
    headings = ["ours, µs a set", "Numba, µs", "ratio", "first call, s"]
    headings += [f"{revision}, µs", "ratio", "its first call, s"] if revision else []
    yield table_row(["model", "states", "sets", *headings, "note"])
    yield f"|---|--:|---|{'--:|' * len(headings)}---|"
    rows = []
    for row in comparisons(names, revision):
        rows.append(row)
        labels = [row.case.name, str(len(row.case.equations().texts)), row.layout]
        cells = [*map(figure, _numbers(row)), *[""] * len(headings)][: len(headings)]
        yield table_row([*labels, *cells, _note(row, revision)])
    for layout in LAYOUTS:
        for name, numbers in _summary([row for row in rows if row.layout == layout]):
            yield table_row([f"**{name}**", "", layout, *map(figure, numbers), ""])
