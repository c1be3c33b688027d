"""The dashboard on a busy machine, behind a forwarded port, and when something fails."""

import contextlib
import http.client
import signal
import socket
import time
from pathlib import Path

import psutil
import pytest
from browser import DASHBOARD, PANEL_SERVE, SLOW, Tab, served, wait_until
from busy import busy_cores
from faulty import PLACES
from panel.io import document
from playwright.sync_api import expect
from tunnel import Tunnel

from tuckerlab.cli import main

HELPERS = Path(__file__).parents[1] / "helpers"


def handshake(url, host, origin):
    """Return the status with which the server at `url` answers a request for its socket."""
    headers = {"Host": host, "Origin": f"http://{origin}", "Upgrade": "websocket"}
    with contextlib.closing(http.client.HTTPConnection(url.split("/")[2])) as connection:
        connection.request("GET", "/ws", headers=headers | {"Connection": "Upgrade"})
        return connection.getresponse().status


@pytest.fixture
def tunnel():
    own = Tunnel()
    yield own
    own.cut()


def test_the_last_update_arrives_under_load_and_over_a_congested_socket(browser):
    if not all(hasattr(document, name) for name in ("_run_write_futures", "_dispatch_msgs")):
        pytest.skip("this version of Panel queues its updates in another way")
    with served(str(HELPERS / "congested.py"), "dashboard") as (url, _):
        tab = Tab(browser, url + "?sweep=oversampling&d=10&methods=krp")
        tab.table()
        with busy_cores(2):
            for d in range(11, 15):
                tab.move("d", "ArrowRight")
                tab.code(f"d={d}")
                assert tab.table()["krp"]["oversampling"] == "20"
        tab.page.close()


def test_a_forwarded_port_is_served_if_allowed_and_its_loss_is_shown(browser, tunnel):
    allow = ("--allow-websocket-origin", f"localhost:{tunnel.port}")
    with served(*DASHBOARD, *allow) as (url, _):
        other = Tunnel()
        stranger = Tab(browser, other.lead_to(url))
        expect(stranger.page.locator("body")).to_contain_text("--allow-websocket-origin")
        stranger.page.close()
        other.cut()
        own, foreign = url.split("/")[2], f"localhost:{other.port}"
        assert handshake(url, host=own, origin=foreign) == 403
        assert handshake(url, host=foreign, origin=foreign) == 403

        tab = Tab(browser, tunnel.lead_to(url) + SLOW)
        running, lost = tab.page.get_by_text("Running eager"), tab.page.locator(".lost")
        expect(running).to_be_visible(timeout=90_000)
        tunnel.cut()
        expect(lost).to_be_visible()
        expect(running).to_be_hidden()
        tab.page.close()


def test_a_frozen_connection_is_shown_until_it_thaws(browser, tunnel):
    allow = ("--allow-websocket-origin", f"http://localhost:{tunnel.port}/")
    with served(*DASHBOARD, *allow) as (url, _):
        tab = Tab(browser, tunnel.lead_to(url) + "?view=paper")
        tab.status("Recorded")
        tunnel.flowing.clear()
        expect(tab.page.locator(".lost")).to_be_visible(timeout=30_000)
        tunnel.flowing.set()
        expect(tab.page.locator(".lost")).to_be_hidden()
        tab.page.close()


def test_ipv6_loopback(browser):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    with served(*DASHBOARD, "--address", "::1", host="[::1]") as (url, _):
        tab = Tab(browser, url + "?view=paper")
        tab.status("Recorded")
        tab.page.close()


def test_a_page_that_outlives_its_session_asks_no_other_host(browser):
    """Bokeh drops a session that no socket joins in time, and builds another for a late one."""
    hurry = ("--unused-session-lifetime", "100", "--check-unused-sessions", "100")
    with served(*PANEL_SERVE, *hurry, path="/explorer") as (url, _):
        tab = Tab(browser, url + "?view=paper")
        tab.page.route("**/panel.min.js*", lambda route: time.sleep(3) or route.continue_())
        tab.page.goto(url + "?methods=krp")
        assert tab.table()["krp"]["tolerance"] == "met" and not tab.problems
        tab.page.close()


@pytest.fixture(scope="module")
def faulty_server(browser):
    with served(str(HELPERS / "faulty.py"), "dashboard") as (url, _):
        yield url


@pytest.mark.parametrize("seed, place", list(enumerate(PLACES, 1)))
def test_an_error_in_a_view_shows_on_the_page_as_text(browser, faulty_server, seed, place):
    tab = Tab(browser, f"{faulty_server}?methods=krp&d=2&seed={seed}")
    provoke = {
        "a slider": lambda: tab.move("d", "ArrowRight"),
        "a button": lambda: tab.click("Defaults"),
        "the download": tab.page.get_by_text("Download CSV").click,
    }
    if place in provoke:
        tab.table()
        expect(tab.page.locator(".failure")).to_be_hidden()
        provoke[place]()
    message = f"RuntimeError: <i>{PLACES[place][1]} broke"
    expect(tab.page.locator(".failure")).to_contain_text(message, timeout=60_000)
    if place != "building":  # which leaves no view
        tab.status("Failed")
    tab.page.close()


def test_tabs_that_close_while_they_start_leave_no_traceback_and_no_process(
    browser, tmp_path, monkeypatch
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # as after an install, it must compile
    log = tmp_path / "stderr"
    with log.open("w") as stderr, served(*DASHBOARD, stderr=stderr) as (url, process):
        for milliseconds in (0, 50, 300, 1000):
            page = browser.new_page()
            with page.expect_websocket():
                page.goto(url, wait_until="commit")
            page.wait_for_timeout(milliseconds)
            page.close()
        tab = Tab(browser, url)
        wait_until(lambda: "compiling" in log.read_text())
        tab.page.close()
        wait_until(lambda: not psutil.Process(process.pid).children(), 10)
    assert "Traceback" not in log.read_text()


@pytest.mark.skipif(not psutil.LINUX, reason="it watches the worker's memory maps")
def test_ctrl_c_while_the_worker_imports_prints_no_traceback(browser, tmp_path):
    log = tmp_path / "stderr"
    with log.open("w") as stderr, served(*DASHBOARD, stderr=stderr) as (url, process):
        tab, server = Tab(browser, url + "?methods=krp"), psutil.Process(process.pid)

        def is_importing():
            maps = [part.path for worker in server.children() for part in worker.memory_maps()]
            return any("numpy" in path for path in maps) and "-c" in server.children()[0].cmdline()

        wait_until(is_importing)
        server.children()[0].send_signal(signal.SIGINT)
        expect(tab.page.locator(".results")).to_contain_text("worker stopped", timeout=60_000)
        tab.page.close()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("origin", ["", "localhost:port", "::1:5006"])
def test_a_bad_origin_is_one_line(origin, capsys):
    assert main(["dashboard", "--allow-websocket-origin", origin]) == 2
    assert "HOST:PORT" in capsys.readouterr().err
