"""Which texts of a figure lie on each other, or on a panel."""

import itertools
from unittest import mock

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Annotation, Text


def collisions(figure):
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).padded(-0.5)

    canvas = FigureCanvasAgg(figure)
    figure.draw_without_rendering()
    with mock.patch.object(Text, "draw", record):
        canvas.draw()
    assert drawn
    pairs = itertools.combinations(drawn, 2)
    found = [(a.get_text(), b.get_text()) for a, b in pairs if drawn[a].overlaps(drawn[b])]
    for ax in [ax for main in figure.axes for ax in (main, *main.child_axes) if ax.has_data()]:
        found += [
            (text.get_text(), "a panel")
            for text, box in drawn.items()
            if box.overlaps(ax.bbox)
            and not isinstance(text, Annotation)
            and (ax.axison or ax.images)
        ]
    return found
