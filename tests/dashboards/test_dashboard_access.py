"""Under ``panel serve``, the page itself keeps strangers out."""

import asyncio
import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id
from browser import PANEL_SERVE, Tab, served
from tornado.httpclient import HTTPRequest
from tornado.websocket import websocket_connect

from tuckerlab.dashboard.access import is_allowed

pytestmark = pytest.mark.smoke

REMOTE = "192.0.2.7"  # an address for documentation, which only appears in a header


@pytest.fixture(scope="module")
def server():
    # With --use-xheaders, a header can stand in for another machine.
    with served(*PANEL_SERVE, "--use-xheaders", path="/explorer") as (url, process):
        yield url, psutil.Process(process.pid)


def fetch(url, headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers)) as response:
        return response.read().decode()


def pull_document(url, host, session):
    """Return what a socket that reaches `url` under the name `host` can read of a session."""

    async def pull():
        headers = {"Host": host, "Origin": f"http://{host}"}
        request = HTTPRequest(url.replace("http", "ws") + "/ws", headers=headers)
        token = generate_jwt_token(session, expiration=60)
        socket = await websocket_connect(request, subprotocols=["bokeh", token])
        assert "ACK" in await socket.read_message()
        for part in ({"msgid": "1", "msgtype": "PULL-DOC-REQ"}, {}, {}):
            await socket.write_message(json.dumps(part))
        while '"roots"' not in (message := await socket.read_message()):
            pass
        socket.close()
        return message

    with ThreadPoolExecutor() as pool:  # Playwright may hold this thread's event loop.
        return pool.submit(asyncio.run, pull()).result(60)


def test_a_foreign_host_gets_no_dashboard_over_its_socket(server):
    url, process = server
    own = url.split("/")[2]
    assert "Number of terms" in pull_document(url, own, generate_session_id())
    foreign = own.replace("localhost", "stranger.example")
    assert "Number of terms" not in pull_document(url, foreign, generate_session_id())
    assert not process.children()


@pytest.mark.parametrize("headers", [{"Host": "stranger.example"}, {"X-Real-Ip": REMOTE}])
def test_a_foreign_host_or_a_remote_peer_is_told_the_way_in(server, headers):
    assert "--allow-websocket-origin" in fetch(server[0], headers)
    assert "--allow-websocket-origin" not in fetch(server[0], {})


@pytest.mark.parametrize("way", ["address", "header"])
def test_a_session_whose_name_was_chosen_from_outside_is_empty(server, way):
    url, session = server[0], generate_session_id()
    if way == "address":
        fetch(f"{url}?bokeh-session-id={session}", {})
    else:
        fetch(url, {"Bokeh-Session-Id": session})
    assert "Number of terms" not in pull_document(url, url.split("/")[2], session)


def test_this_machines_browser_gets_the_dashboard(browser, server):
    tab = Tab(browser, server[0] + "?methods=adaptive")
    assert tab.table()["adaptive"]["tolerance"] == "met" and not tab.problems
    tab.page.close()


def test_an_allowed_origin_gets_the_dashboard_from_another_machine():
    options = ("--use-xheaders", "--allow-websocket-origin", "node7:8080")
    with served(*PANEL_SERVE, *options, path="/explorer") as (url, _):
        assert "Not allowed" not in fetch(url, {"Host": "node7:8080", "X-Real-Ip": REMOTE})
        assert "Not allowed" in fetch(url, {"Host": "node8:8080", "X-Real-Ip": REMOTE})
        assert "Number of terms" in pull_document(url, "node7:8080", generate_session_id())


@pytest.mark.parametrize(
    "host, peer, options, expected",
    [
        ("localhost:5006", "127.0.0.1", "", True),
        ("[::1]:5006", "::1", "", True),
        ("localhost:5006", REMOTE, "", False),
        ("localhost:5006", REMOTE, "--address 0.0.0.0", False),
        ("localhost:8080", REMOTE, "--allow-websocket-origin localhost:8080", False),
        ("localhost:80", REMOTE, "--address 0.0.0.0 --allow-websocket-origin localhost", True),
        ("localhost.stranger.example:5006", "127.0.0.1", "", False),
        ("Node7:5006", REMOTE, "--allow-websocket-origin=node7:5006", True),
        ("node7:5007", REMOTE, "--allow-websocket-origin=node7:5006", False),
        ("node7:5006", REMOTE, "--allow-websocket-origin *", True),
    ],
)
def test_who_is_allowed(host, peer, options, expected):
    assert is_allowed(host, peer, ["panel", "serve", "explorer.py", *options.split()]) is expected
