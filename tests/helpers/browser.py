"""Serve a page and drive it in Chromium; shared by the tests and the dashboard's benchmark."""

import contextlib
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import nbformat
from playwright.sync_api import expect, sync_playwright

CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
SLOW = "?d=400&n=300&rank=12&problem=figure+2&methods=eager"  # far beyond its time budget
DASHBOARD = ("-m", "tuckerlab", "dashboard")
EXPLORER = Path(__file__).parents[2] / "dashboards/explorer.py"
PANEL_SERVE = ("-m", "panel", "serve", str(EXPLORER), "--address", "127.0.0.1")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


@contextlib.contextmanager
def served(*command, path="/", host="localhost", stderr=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://{host}:{port}{path}"
    process = subprocess.Popen([sys.executable, *command, "--port", str(port)], stderr=stderr)

    def answers():
        assert process.poll() is None, "the server has exited"
        with contextlib.suppress(OSError):
            return (
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).status == 200
            )

    try:
        wait_until(answers)
        yield url, process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def jupyterlab(notebook, tmp_path, monkeypatch):
    """Yield the address of a notebook in a JupyterLab that has none of the user's settings."""
    nbformat.write(notebook, tmp_path / "plot.ipynb")
    for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    lab = ["-m", "jupyterlab", "--no-browser", "--allow-root", f"--ServerApp.root_dir={tmp_path}"]
    lab += ["--ip=127.0.0.1", "--IdentityProvider.token=test", "--log-level=ERROR"]
    lab += ["--LabApp.news_url=", "--LabApp.extension_manager=readonly"]
    lab += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with served(*lab, path="/lab/tree/plot.ipynb?token=test") as (url, _):
        yield url


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        yield browser
        browser.close()


class Tab:
    def __init__(self, browser, url, width=1366):
        self.page = browser.new_page(viewport={"width": width, "height": 768})
        self.problems = []
        origin = "/".join(url.split("/")[:3])
        self.page.on("console", lambda m: m.type == "error" and self.problems.append(m.text))
        self.page.on("pageerror", lambda error: self.problems.append(str(error)))

        def stay_local(route):
            if route.request.url.startswith(origin):
                return route.continue_()
            self.problems.append(f"a request to {route.request.url}")
            return route.abort()

        self.page.route("**/*", stay_local)
        self.page.goto(url)

    def status(self, text):
        expect(self.page.locator(".status")).to_contain_text(text, timeout=90_000)

    def table(self):
        """Wait for the run to end, and return the rows by method."""
        self.status("Done")
        return self.rows()

    def rows(self):
        head, *rows = self.page.locator(".results tr").evaluate_all(
            "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
        )
        return {row[head.index("method")]: dict(zip(head, row)) for row in rows}

    def markers(self, quantity):
        """Return the tooltips of the markers in the plot of this quantity."""
        tooltips = self.page.evaluate(
            "[...Bokeh.documents[0].all_models].flatMap(model => [...model.data?.tooltip ?? []])"
        )
        return [text for text in tooltips if quantity in text]

    def handle(self, control):
        return self.page.locator(f".control-{control} .noUi-handle").first

    def move(self, control, *keys):
        """Press keys on a slider."""
        for key in keys:
            self.handle(control).press(key)

    def code(self, text):
        expect(self.page.locator(".snippet")).to_contain_text(text, timeout=30_000)
        return self.page.locator(".snippet pre").inner_text()

    def click(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()
