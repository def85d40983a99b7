"""The explorer in a process of its own, and a headless Chromium that looks at it."""

import contextlib
import re
import shutil
import subprocess
import sys

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"


@contextlib.contextmanager
def explorer(*flags, **options):
    """Gives its address."""
    command = [sys.executable, "-m", "jaxfilter", "explore", "--no-browser", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.kill()


class Browser:
    def __init__(self, downloads=None):
        options = webdriver.ChromeOptions()
        options.binary_location = CHROMIUM
        for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,950"):
            options.add_argument(f"--{flag}")
        # No name resolves, which shows that the page needs no network.
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        options.add_argument("--no-proxy-server")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        if downloads:
            options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
        self.run = self.driver.execute_script

    def until(self, condition):
        return WebDriverWait(self.driver, 90, 0.05).until(lambda _: condition())

    def open(self, address):
        self.driver.get(address)
        self.until(lambda: self.run("return window.Bokeh?.documents[0]?.is_idle"))

    def element(self, name, selector):
        view = f"Bokeh.index.find_one({MODEL})"
        return self.run(f"return {view}.shadow_el.querySelector(arguments[1])", name, selector)

    def text(self, name):
        shown = f"Bokeh.index.find_one({MODEL}).shadow_el.querySelector('.bk-clearfix')"
        return self.run(f"return {shown}.innerText", name)

    def value(self, name, attribute="value"):
        return self.run(f"return {MODEL}[arguments[1]]", name, attribute)

    def column(self, name, key):
        every = "(v) => typeof v == 'number' ? v : Array.from(v)"
        return self.run(f"return Array.from({MODEL}.data[arguments[1]], {every})", name, key)

    def type(self, name, text):
        self.run("arguments[0].focus(); arguments[0].select()", self.element(name, "input"))
        webdriver.ActionChains(self.driver).send_keys(text, webdriver.Keys.ENTER).perform()

    def press(self, label):
        self.element(label, "button").click()

    def drag(self, name, pixels):
        handle = self.element(f"slider {name}", ".noUi-handle")
        self.run("arguments[0].scrollIntoView({block: 'center'})", handle)
        webdriver.ActionChains(self.driver).drag_and_drop_by_offset(handle, pixels, 0).perform()
