"""Clicks through `cobblespec explore` in headless Chromium, as a reader would.

Usage: browser.py COBBLESPEC [--screenshot FILE]

It needs `chromium` and `chromedriver` on PATH, and Python's standard library.
"""

import argparse
import base64
import json
import os
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PATIENCE_SECONDS = 120
CHROMIUM_FLAGS = [
    "--headless",
    "--window-size=1300,860",
    "--hide-scrollbars",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # The explorer must work offline.
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
CHOICES = "//h2[.='Next Action Choices']/following-sibling::ul"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))

# Each text that leaves the picture or runs into another.
UNREADABLE_TEXT = """
const svg = document.querySelector('.model svg'), frame = svg.getBoundingClientRect();
const texts = [...svg.querySelectorAll('text')].map(t => [t, t.getBoundingClientRect()]);
const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
return texts
    .filter(([t, a]) => a.right > frame.right || texts.some(([u, b]) => t !== u && meet(a, b)))
    .map(([t]) => t.textContent);
"""


@contextmanager
def started(command: list[str], pattern: str) -> Iterator[str]:
    """Runs a server, and yields what `pattern` captures in the line that announces it."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            matches = (re.search(pattern, line) for line in process.stdout or [])
            match = next(filter(None, matches), None)
            assert match, f"{command[0]} ended without printing its address"
            yield match[1]
        finally:
            process.terminate()


def request(method: str, url: str, body: object = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    call = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    with HTTP.open(call, timeout=PATIENCE_SECONDS) as reply:
        return json.load(reply)["value"]


class Browser:
    """A WebDriver session."""

    def __init__(self, driver: str) -> None:
        # Chromium refuses to start as root with its sandbox on.
        flags = CHROMIUM_FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else [])
        options = {"binary": shutil.which("chromium"), "args": flags}
        wanted = {
            "goog:chromeOptions": options,
            "timeouts": {"implicit": PATIENCE_SECONDS * 1000},
        }
        session = request("POST", f"{driver}/session", {"capabilities": {"alwaysMatch": wanted}})
        self.url = f"{driver}/session/{session['sessionId']}"

    def open(self, url: str) -> None:
        request("POST", f"{self.url}/url", {"url": url})

    def run(self, script: str) -> Any:
        return request("POST", f"{self.url}/execute/sync", {"script": script, "args": []})

    def click(self, xpath: str) -> None:
        found = request("POST", f"{self.url}/element", {"using": "xpath", "value": xpath})
        (element,) = found.values()
        request("POST", f"{self.url}/element/{element}/click", {})

    def wait_for(self, selector: str, words: str) -> None:
        """Waits until the element that `selector` picks holds `words`."""
        script = f"return document.querySelector({json.dumps(selector)})?.textContent ?? ''"
        deadline = time.monotonic() + PATIENCE_SECONDS
        while words not in (shown := self.run(script)):
            assert time.monotonic() < deadline, f"{selector} shows {shown!r}, not {words!r}"
            time.sleep(0.05)

    def wait_for_step(self, number: int) -> None:
        self.wait_for(".model .step", f"Step {number}." if number else "The start.")
        unreadable = self.run(UNREADABLE_TEXT)
        assert not unreadable, f"step {number} clips or overlaps {unreadable}"

    def screenshot(self) -> bytes:
        return base64.b64decode(request("GET", f"{self.url}/screenshot"))

    def close(self) -> None:
        request("DELETE", self.url)


@contextmanager
def exploring(browser: Browser, cobblespec: str, name: str) -> Iterator[None]:
    with started([cobblespec, "explore", name, "--port", "0"], r"(http://\S+)") as url:
        assert url.startswith("http://127.0.0.1:"), url
        browser.open(url)
        browser.wait_for_step(0)
        yield


def the_race_is_reached_by_choosing_sentences(browser: Browser) -> None:
    sentences = [
        "Alice takes timestamp 0.",
        "Bob takes timestamp 1.",
        "Bob lists 1 as running.",
        "Bob writes commit 1 to the store.",
        "Carol takes timestamp 2.",
        "Carol lists 2 as running.",
        "Bob tells the generator that 1 is finished.",
    ]
    for number, sentence in enumerate(sentences, 1):
        browser.wait_for(".verdict", "Every proposition holds")
        browser.click(f"{CHOICES}//a[.='{sentence}']")
        browser.wait_for_step(number)
    browser.wait_for(".verdict", "Alice's commit 0 is not written")
    browser.wait_for(".verdict", "snapshot_is_below_pending_commits")
    browser.wait_for(".model svg", "a new transaction gets snapshot 2")
    browser.wait_for("nav", "Counterexample found")


def the_guide_leads_to_the_fault(browser: Browser) -> None:
    number = 0
    while browser.run("return document.querySelector('.guide').text.startsWith('Next step')"):
        number += 1
        browser.click("//a[@class='guide']")
        browser.wait_for_step(number)
    browser.wait_for(".verdict", "Broken: ")


def the_first_choices_break_nothing(browser: Browser) -> None:
    for number in range(1, 7):
        browser.click(f"{CHOICES}//a[contains(@href, '/steps{'/0' * (number + 1)}')]")
        browser.wait_for_step(number)
        browser.wait_for(".verdict", "Every proposition holds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cobblespec")
    parser.add_argument("--screenshot", type=Path, help="save a picture of the race")
    args = parser.parse_args()
    for program in ["chromium", "chromedriver"]:
        if not shutil.which(program):
            sys.exit(f"{program} is not on PATH")
    listing = subprocess.check_output([args.cobblespec, "explore"], text=True)
    names = [line.split()[0] for line in listing.splitlines()]

    with started(["chromedriver", "--port=0"], r"successfully on port (\d+)") as port:
        browser = Browser(f"http://127.0.0.1:{port}")
        try:
            with exploring(browser, args.cobblespec, "timestamps-race"):
                the_race_is_reached_by_choosing_sentences(browser)
                if args.screenshot:
                    args.screenshot.write_bytes(browser.screenshot())
            for name in names:
                is_variant = "-" in name
                test = (
                    the_guide_leads_to_the_fault if is_variant else the_first_choices_break_nothing
                )
                with exploring(browser, args.cobblespec, name):
                    test(browser)
                print(f"{name}: {test.__name__} ... ok", flush=True)
        finally:
            browser.close()


if __name__ == "__main__":
    main()
