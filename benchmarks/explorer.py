"""The time from a slider's move to the new picture, in a headless Chromium on the same cores."""

import statistics
import time
from collections.abc import Iterator

from benchmarks.measure import Row
from tests.browser import CHROMIUM, Browser, explorer

# The frame after the one in which the new pattern is painted.
_MOVE = """
const [step, done] = arguments, page = Bokeh.documents[0]
const slider = page.get_model_by_name("slider d_w"), cells = page.get_model_by_name("pattern")
const arrived = () => {
    cells.properties.data.change.disconnect(arrived)
    requestAnimationFrame(() => requestAnimationFrame(() => done(performance.now() - began)))
}
cells.properties.data.change.connect(arrived)
const began = performance.now()
slider.value += step
"""


def sliders() -> Iterator[Row]:
    """The explorer"""
    if CHROMIUM is None:
        return
    browser, began = Browser(), time.perf_counter()
    try:
        with explorer("sox9-bmp-wnt", "--grid", "128x128") as address:
            browser.open(address)
            first, times, seen = time.perf_counter() - began, [], set()
            for _ in range(40):
                times.append(browser.driver.execute_async_script(_MOVE, 0.005) / 1e3)
                seen.add(browser.text("band"))
                time.sleep(0.1)
    finally:
        browser.driver.quit()
    assert len(seen) == len(times), "A move changed nothing."
    note = f"slowest of 40 moves {1e3 * max(times):.0f} ms"
    yield Row(
        "explorer, a slider's move, 128²",
        statistics.median(times),
        "the target",
        0.1,
        first,
        None,
        note,
    )
