"""The served dashboard, in real Chromium."""

import io
import os
from pathlib import Path

import pandas as pd
import psutil
import pytest
from browser import Tab, served, wait_until
from panel.io import document
from playwright.sync_api import expect

SLOW = "?d=200&n=300&rank=12&problem=figure+2&methods=eager"  # far beyond its time budget


@pytest.fixture(scope="module")
def server(browser):
    with served("tuckerlab", "dashboard") as (url, process):
        yield url, psutil.Process(process.pid)


@pytest.fixture
def visit(browser, server):
    tabs = []

    def open_tab(query="", url=server[0]):
        tabs.append(Tab(browser, url + query))
        return tabs[-1]

    yield open_tab
    for tab in tabs:
        tab.page.close()
    assert [problem for tab in tabs for problem in tab.problems] == []


def running_tasks(server):
    return [task for worker in server[1].children() for task in worker.children()]


def test_each_main_control_changes_the_numbers_and_the_link_repeats_them(visit, capsys):
    tab = visit("?methods=adaptive,krp")
    before = tab.table()
    for control, key, code, column in [
        ("d", "ArrowRight", "d=41", "true error"),
        ("tol", "ArrowRight", "tol=1e-05", "ranks"),
        ("oversampling", "ArrowLeft", "oversampling=4", "sketch size"),
        ("order", "ArrowLeft", "order=2", "ranks"),
    ]:
        tab.move(control, key)
        snippet = tab.code(code)
        after = tab.table()
        assert after["krp"][column] != before["krp"][column]
        assert code in tab.page.url
        before = after
    assert tab.page.locator(".bk-Figure").count() == 6
    assert visit(url=tab.page.url).table()["krp"]["true error"] == after["krp"]["true error"]
    exec(snippet, {})
    assert after["krp"]["true error"] in capsys.readouterr().out
    with tab.page.expect_download() as download:
        tab.page.get_by_text("Download CSV").click()
    table = pd.read_csv(io.BytesIO(Path(download.value.path()).read_bytes()))
    assert f"{table.error[1]:.2e}" == after["krp"]["true error"] and list(table.d) == [41, 41]


def test_rapid_changes_settle_on_the_last(visit):
    tab = visit("?methods=krp,lazy")
    tab.table()
    tab.move("d", *["ArrowRight"] * 9, *["ArrowLeft"] * 2)
    tab.move("oversampling", "ArrowRight")
    tab.code("oversampling=6")
    tab.code("d=47")
    settled, fresh = tab.table(), visit("?methods=krp,lazy&d=47&oversampling=6").table()
    assert [row["true error"] for row in settled.values()] == [
        r["true error"] for r in fresh.values()
    ]


def test_impossible_baseline_and_missed_tolerance_are_shown_beside_the_others(visit):
    table = visit("?problem=figure+1&d=100&order=6").table()
    assert table["lazy"]["time"] == "needs 7.3 TiB" and table["krp"]["ranks"] == "3 3 3 3 3 3"
    table = visit("?problem=cancellation&d=20&n=60&methods=adaptive,krp").table()
    assert (
        table["krp"]["tolerance"].startswith("missed") and table["adaptive"]["tolerance"] == "met"
    )


def test_a_failure_is_a_message_and_the_page_goes_on(visit):
    tab = visit("?problem=float32&d=5&tol=1e-7&methods=krp")
    assert "beyond the precision" in tab.table()["krp"]["time"]
    tab.move("tol", "ArrowRight")
    tab.code("tol=1e-06")
    assert tab.table()["krp"]["ranks"]


def test_bad_url_is_refused_with_a_message_that_stays_text(visit):
    tab = visit("?d=-3&order=<img src=x onerror=alert(1)>&tol=nan&colour=red&methods=krp")
    notice = tab.page.locator(".refusal")
    for text in ("d=-3", "integer from 1 to 500", "<img src=x", "tol=nan", "Refused colour"):
        expect(notice).to_contain_text(text, timeout=30_000)
    assert list(tab.table()) == ["krp"] and "d=40" in tab.page.url


def test_two_tabs_take_turns_and_a_time_budget_ends_a_method(visit, server):
    slow = visit(SLOW)
    slow.status("Running eager")
    other = visit("?methods=krp")
    other.status("taking turns")
    assert len(running_tasks(server)) <= 1
    assert other.table()["krp"]["tolerance"]
    assert slow.table()["eager"]["time"] == "over its 10 s budget"


def test_stop_ends_the_work_and_a_closed_tab_leaves_no_process(visit, server):
    tab = visit(SLOW)
    tab.status("Running eager")
    wait_until(lambda: running_tasks(server))
    tab.page.get_by_role("button", name="Stop").click()
    tab.status("Stopped")
    wait_until(lambda: not running_tasks(server), 3)
    tab.page.get_by_role("button", name="Run again").click()
    wait_until(lambda: running_tasks(server))
    tab.page.close()
    wait_until(lambda: not server[1].children(recursive=True), 6)
    listening = [c.laddr.ip for c in server[1].net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]


def test_sweep(visit):
    tab = visit("?sweep=oversampling&d=10&methods=krp")
    assert tab.table()["krp"]["oversampling"] == "20"
    assert tab.page.locator(".bk-Figure").count() == 6


def test_the_last_update_arrives_over_a_congested_socket(visit, monkeypatch):
    if not all(hasattr(document, name) for name in ("_run_write_futures", "_dispatch_msgs")):
        pytest.skip("this version of Panel queues its updates in another way")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    with served("congested", "dashboard") as (url, _):
        for _ in range(3):
            tab = visit("?sweep=oversampling&d=10&methods=krp", url)
            assert tab.table()["krp"]["oversampling"] == "20"
            tab.page.close()


def test_cookie_field_is_redrawn_with_no_new_solve(visit, capsys):
    tab = visit("?view=cookie&samples=8&methods=auto")
    solved, picture = tab.table(), tab.page.locator(".bk-Figure").nth(1)
    before = picture.screenshot()
    tab.move("xi2", "PageUp")
    wait_until(lambda: picture.screenshot() != before, 20)
    assert tab.table() == solved and solved["auto"]["tolerance"] == "met"
    exec(tab.code("CookieProblem"), {})
    assert solved["auto"]["true residual"] in capsys.readouterr().out


def test_transport_and_paper_views(visit, capsys):
    tab = visit("?view=transport&cells=6")
    error = tab.table()["auto"]["error against the exact solution"]
    exec(tab.code("Transport"), {})
    assert error in capsys.readouterr().out and float(error) < 0.2
    tab.page.get_by_role("button", name="Paper").click()
    tab.status("Recorded")
    expect(tab.page.locator(".results")).to_contain_text("reproduced")
    tab.page.locator(".control-figure select").select_option("figure4")
    tab.status("inflates the spatial rank")
    expect(tab.page.locator(".bk-Figure")).to_have_count(4, timeout=30_000)


def test_panel_serve(visit):
    script = str(Path(__file__).parent.parent / "dashboards/explorer.py")
    with served("panel", "serve", script, "--address", "127.0.0.1", path="/explorer") as (url, _):
        tab = visit("?methods=adaptive", url)
        assert tab.table()["adaptive"]["tolerance"] == "met"
        tab.page.close()
