"""The dashboard on a busy machine, behind a forwarded port, and when the connection goes."""

import contextlib
import http.client
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from browser import SLOW, Tab, served
from panel.io import document
from playwright.sync_api import expect
from tunnel import Tunnel

from tuckerlab.cli import main

BUSY_FOR_A_MINUTE = "import time\nend = time.time() + 60\nwhile time.time() < end: pass"


@contextlib.contextmanager
def busy_cores():
    loads = [subprocess.Popen([sys.executable, "-c", BUSY_FOR_A_MINUTE]) for _ in range(2)]
    try:
        yield
    finally:
        for load in loads:
            load.kill()
            load.wait()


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


def test_the_last_update_arrives_under_load_and_over_a_congested_socket(browser, monkeypatch):
    if not all(hasattr(document, name) for name in ("_run_write_futures", "_dispatch_msgs")):
        pytest.skip("this version of Panel queues its updates in another way")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    with served("congested", "dashboard") as (url, _):
        tab = Tab(browser, url + "?sweep=oversampling&d=10&methods=krp")
        tab.table()
        with busy_cores():
            for d in range(11, 15):
                tab.move("d", "ArrowRight")
                tab.code(f"d={d}")
                assert tab.table()["krp"]["oversampling"] == "20"
        tab.page.close()


def test_a_forwarded_port_is_served_if_allowed_and_its_loss_is_shown(browser, tunnel):
    allow = ("--allow-websocket-origin", f"localhost:{tunnel.port}")
    with served("tuckerlab", "dashboard", *allow) as (url, _):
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
    with served("tuckerlab", "dashboard", *allow) as (url, _):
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
    with served("tuckerlab", "dashboard", "--address", "::1", host="[::1]") as (url, _):
        tab = Tab(browser, url + "?view=paper")
        tab.status("Recorded")
        tab.page.close()


def test_panel_serve(browser):
    script = str(Path(__file__).parent.parent / "dashboards/explorer.py")
    with served("panel", "serve", script, "--address", "127.0.0.1", path="/explorer") as (url, _):
        tab = Tab(browser, url + "?methods=adaptive")
        assert tab.table()["adaptive"]["tolerance"] == "met" and not tab.problems
        tab.page.close()


@pytest.mark.parametrize("origin", ["", "localhost:port", "::1:5006"])
def test_a_bad_origin_is_one_line(origin, capsys):
    assert main(["dashboard", "--allow-websocket-origin", origin]) == 2
    assert "HOST:PORT" in capsys.readouterr().err
