"""The explorer's server, and its page in a browser."""

import contextlib
import http.client
import io
import socket
import subprocess
import sys
import urllib.parse

import numpy as np
import pytest
from PIL import Image

import jaxfilter as jf
from jaxfilter.io.models import builtin_file
from tests.browser import CHROMIUM, DRIVER, Browser, explorer
from tests.reference import assert_close

NAME = "</title><img src=x onerror='window.ran=1'> $$x$$"
TISSUE = jf.grid((20, 24))
FIELD = 2 + 0.01 * np.random.default_rng(0).normal(size=TISSUE.shape)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explorer")
    text = builtin_file("brusselator").replace('"brusselator"', f'"{NAME}"')
    text = text.replace("# supply of u", "# supply of u <i>$$x$$</i>")
    (folder / "model.toml").write_text(text.replace("The trimolecular", "<b>The</b>"), "utf-8")
    np.save(folder / "field.npy", FIELD - FIELD.mean() + 2)
    return folder


@pytest.fixture(scope="module")
def address(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        with explorer(folder / "model.toml", "--prepattern", folder / "field.npy") as found:
            yield found


@pytest.fixture(scope="module")
def browser(folder):
    if not (CHROMIUM and DRIVER):
        pytest.skip("The explorer's page needs a browser: install chromium and chromium-driver.")
    browser = Browser(folder / "downloads")
    yield browser
    browser.driver.quit()


@pytest.fixture
def page(browser, address):
    browser.open(address)
    yield browser
    assert browser.driver.get_log("browser") == []


def shown_filter(page):
    params = {name: float(page.value(f"box {name}")) for name in "abD"}
    return jf.analyze(jf.load_model("brusselator").with_params(params), TISSUE)


def test_a_port_in_use_is_one_message(folder, monkeypatch):
    """This comes first, so that its process has ended before the server and browser start."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        line = f"-m jaxfilter explore brusselator --no-browser --port {taken.getsockname()[1]}"
        ended = subprocess.run(
            [sys.executable, *line.split()], capture_output=True, text=True, timeout=200
        )
    assert ended.returncode == 1 and ended.stderr.startswith("Error: Cannot listen on port")


def test_a_slider_moves_every_result(page):
    before = page.text("band")
    page.drag("D", -40)
    page.until(lambda: before != page.text("band") == repr(shown_filter(page).passband("u", "a")))
    filt = shown_filter(page)
    assert filt.model.params["D"] < 6
    waves = np.isfinite(TISSUE.wavelengths)
    for name, values in {
        "gain": abs(filt.gain("u", "a")),
        "growth": filt.growth_rate(),
        "noise": filt.variance("u", ["a"]),
    }.items():
        drawn = np.array(page.column(name, "y"))
        assert_close(drawn.max(), values[waves].max())
        assert np.abs(drawn[:, None] - np.ravel(values)[None]).min(axis=1).max() < 1e-9
    expected = filt.apply("u", {"a": FIELD - FIELD.mean() + 2})
    assert_close(np.reshape(page.column("pattern", "values"), TISSUE.shape), expected)
    page.run("Bokeh.documents[0].get_model_by_name('Readout').value = 'v'")
    page.until(lambda: page.text("band") == repr(filt.passband("v", "a")))
    page.press("Reset")
    page.until(lambda: page.text("band") == before and page.value("box D") == "7")


@pytest.mark.slow
def test_instability_shows_what_grows_and_offers_a_simulation(page):
    assert not page.value("offer", "visible")
    page.type("box D", "12")
    page.until(lambda: page.value("offer", "visible"))
    assert page.text("verdict").startswith("Unstable") and not page.text("band")
    page.until(
        lambda: page.text("verdict").startswith("Unstable") and not page.column("noise", "y")
    )
    assert max(page.column("growth", "y")) > 0
    assert max(page.column("gain", "y")) == pytest.approx(np.exp(5))
    weights = np.abs(TISSUE.to_modes(np.reshape(page.column("pattern", "values"), TISSUE.shape)))
    assert weights.max() > 1 and weights[shown_filter(page).growth_rate() <= 0].max() < 1e-9
    page.press("Simulate")
    page.until(lambda: np.min(page.column("pattern", "values")) > 0)
    assert np.ptp(page.column("pattern", "values")) > 1


def test_sliders_say_what_they_mean_and_where_stability_is_lost(page):
    assert page.text("meaning a") == "supply of u <i>$$x$$</i>"
    for D in (7, 9):
        page.type("box D", str(D))
        onset = float(jf.onset(shown_filter(page).model, TISSUE, "b", (1, 4)).value)
        page.until(lambda onset=onset: page.text("threshold b") == f"not stable above {onset:.4g}")
    track = page.element("slider b", ".noUi-target").value_of_css_property("background-image")
    assert f"{50 + 50 * np.log10(onset / 3):.1f}"[:3] in track and "gradient" in track


def test_bad_values_get_a_message_and_the_page_lives_on(page):
    for box, text, button, words in (
        (
            "box b",
            "<i>many</i>",
            None,
            "b must be a number, such as 0.5 or 2e-3, not '<i>many</i>'",
        ),
        ("box b", "inf", None, "not 'inf'"),
        ("wanted", "0.1", "Fit", "finest"),
    ):
        page.type(box, text)
        if button:
            page.press(button)
        page.until(lambda words=words: words in page.text("message"))
    assert page.value("box b") == "3"
    page.type("box b", "2")
    page.until(lambda: page.text("band") == repr(shown_filter(page).passband("u", "a")))
    page.until(lambda: not page.text("message"))


@pytest.mark.slow
def test_the_fit_moves_the_sliders_and_the_files_download(page, folder):
    page.run("Bokeh.documents[0].get_model_by_name('free').value = ['a', 'b', 'D']")
    page.type("wanted", "10")
    page.press("Fit")
    page.until(lambda: "meets every target" in page.text("message"))
    assert float(shown_filter(page).passband("u", "a").peak_wavelength) == pytest.approx(10, 0.1)
    assert 10 ** page.value("slider D") == pytest.approx(float(page.value("box D")), 1e-5)
    page.press("Download model")
    model = jf.load_model(page.until(lambda: next(folder.glob("downloads/*.toml"), None)))
    assert model.name == NAME and model.params == pytest.approx(
        shown_filter(page).model.params, 1e-5
    )
    page.press("Download picture")
    picture = page.until(lambda: next(folder.glob("downloads/*.png"), None)).read_bytes()
    assert Image.open(io.BytesIO(picture)).width > 2000


def test_the_models_words_stay_text(page):
    assert page.text("title") == NAME and page.text("about").startswith("<b>The</b>")
    assert page.driver.title.startswith(NAME) and page.run("return window.ran") is None


def test_a_narrow_window_needs_no_sideways_scrolling(page):
    page.driver.set_window_size(500, 900)
    try:
        page.until(lambda: page.run("return document.body.scrollWidth <= innerWidth"))
    finally:
        page.driver.set_window_size(1400, 950)


def test_only_its_own_origin_is_served(address):
    port = urllib.parse.urlsplit(address).port

    def status(path="/", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request("GET", path, headers=headers)
        with contextlib.closing(connection), connection.getresponse() as response:
            return response.status

    assert address.startswith("http://127.0.0.1:") and status() == 200
    assert status(Host=f"localhost:{port}") == 200
    assert status(Host=f"example.test:{port}") == status(Origin="http://example.test") == 403
    assert status("/ws", Origin="http://localhost:1", Upgrade="websocket") == 403
