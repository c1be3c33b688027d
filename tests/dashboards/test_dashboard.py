"""The served dashboard, in real Chromium."""

import contextlib
import re
from pathlib import Path

import pandas as pd
import psutil
import pytest
from browser import DASHBOARD, SLOW, Tab, served, wait_until
from playwright.sync_api import expect

from tuckerlab.dashboard.controls import PRESETS
from tuckerlab.reproduction.exhibits import EXHIBITS

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def server(browser):
    with served(*DASHBOARD) as (url, process):
        yield url, psutil.Process(process.pid)


@pytest.fixture
def visit(browser, server):
    tabs = []

    def open_tab(query="", url=server[0], width=1366):
        tabs.append(Tab(browser, url + query, width))
        return tabs[-1]

    yield open_tab
    for tab in tabs:
        tab.page.close()
    assert [problem for tab in tabs for problem in tab.problems] == []


def download(tab):
    with tab.page.expect_download() as started:
        tab.page.get_by_text("Download CSV").click()
    return pd.read_csv(started.value.path())


def drag(tab, control):
    """Drag a slider slowly to the right, and return its new value."""
    box = tab.handle(control).bounding_box()
    tab.page.mouse.move(box["x"] + 5, box["y"] + 5)
    tab.page.mouse.down()
    for pixels in range(8, 24, 3):
        tab.page.mouse.move(box["x"] + pixels, box["y"] + 5)
        tab.page.wait_for_timeout(250)
    tab.page.mouse.up()
    return round(float(tab.handle(control).get_attribute("aria-valuenow")))


def running_tasks(server):
    return [task for worker in server[1].children() for task in worker.children()]


def is_computing(server):
    with contextlib.suppress(psutil.NoSuchProcess):
        return any(task.status() == psutil.STATUS_RUNNING for task in running_tasks(server))


@pytest.mark.smoke
def test_each_main_control_changes_the_numbers_and_the_link_repeats_them(visit, capsys):
    tab = visit("?methods=adaptive,krp")
    before = tab.table()
    for control, key, code, column in [
        ("d", "ArrowRight", "d=41", "true error"),
        ("tol", "ArrowRight", "tol=1e-05", "ranks"),
        ("oversampling", "ArrowLeft", "oversampling=4", "sketch columns"),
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
    table = download(tab)
    assert list(table.order) == [2, 2, 3, 3] and set(table.d) == {41}
    assert f"{table.error[1]:.2e}" == after["krp"]["true error"]


@pytest.mark.smoke
@pytest.mark.parametrize("way_back", ["button", "history"])
@pytest.mark.parametrize(
    "query, slider, menu, choice, column",
    [
        ("view=sums&d=5&methods=auto", "d", "problem", "complex", "true error"),
        ("view=cookie&samples=5&methods=auto", "samples", "setup", "figure 4", "true residual"),
        ("view=transport&cells=5&methods=auto", "cells", "condition", "figure 5", "error"),
    ],
)
def test_every_kind_of_control_works_after_a_round_trip(
    visit, way_back, query, slider, menu, choice, column
):
    def shown():
        return tab.table().get("auto", {}).get(column)

    tab = visit(f"?{query}")
    seen = [shown()]
    tab.click("Paper")
    tab.status("Recorded")
    if way_back == "button":
        tab.click(query[5:].partition("&")[0].capitalize())
    else:
        tab.page.go_back()
    assert shown() == seen[0]
    for change in [
        lambda: tab.move(slider, "ArrowRight"),
        lambda: tab.move("tol", "End"),
        lambda: tab.page.locator(f".control-{menu} select").select_option(choice),
    ]:
        change()
        wait_until(lambda: shown() not in seen)
        seen.append(shown())
    tab.page.locator(".control-methods").get_by_label("direct").check()
    wait_until(lambda: "direct" in tab.table())
    assert set(download(tab).method) == {"auto", "direct"}
    tab.click("Defaults")
    wait_until(lambda: "lazy" in tab.rows())


@pytest.mark.smoke
def test_the_paper_views_menu_works_after_a_round_trip(visit):
    tab = visit("?view=paper&figure=figure1")
    tab.status("Figure 1")
    tab.click("Sums")
    tab.code("example_sum")
    tab.click("Paper")
    tab.status("Figure 1")
    tab.page.locator(".control-figure select").select_option(label=EXHIBITS["figure6"].title)
    tab.status("Figure 6")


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
    assert table["krp"]["ranks"] == "3 3 3 3 3 3"
    assert f"`{table['lazy']['time']}`" in (ROOT / "docs/guide/dashboard.md").read_text("utf-8")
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
    tab.move("d", "ArrowRight")
    expect(notice).to_be_hidden()


def test_two_tabs_take_turns_and_a_time_budget_ends_a_method(visit, server):
    slow = visit(SLOW)
    slow.status("Running eager")
    other = visit("?methods=krp")
    other.status("taking turns")
    assert len(running_tasks(server)) <= 1
    assert other.table()["krp"]["tolerance"]
    assert slow.table()["eager"]["time"] == "over its 30 s budget"


def test_stop_ends_the_work_and_a_closed_tab_leaves_no_process(visit, server):
    tab = visit(SLOW)
    tab.status("Running eager")
    wait_until(lambda: is_computing(server))
    tab.click("Stop")
    tab.status("Stopped")
    assert tab.rows()["eager"]["time"] == "stopped"
    expect(tab.page.get_by_role("button", name="Download CSV")).to_be_disabled()
    wait_until(lambda: not is_computing(server), 5)
    tab.click("Run again")
    wait_until(lambda: is_computing(server))
    tab.page.close()
    wait_until(lambda: not server[1].children(recursive=True), 6)
    own = (getattr(server[1], "net_connections", None) or server[1].connections)()  # psutil 5
    listening = [c.laddr.ip for c in own if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]


def test_a_sweep_over_a_size_that_the_paper_fixes_is_pointed_out(visit):
    tab = visit("?problem=figure+1&order=4&n=4000&rank=10&oversampling=2&methods=krp")
    about = tab.page.locator(".about")
    expect(about).to_contain_text("These are the paper's sizes", timeout=30_000)
    tab.page.locator(".control-sweep select").select_option("oversampling")
    expect(about).to_contain_text("not the paper's sizes", timeout=30_000)


def test_a_killed_worker_is_reported_and_takes_its_child_along(visit, server):
    tab = visit(SLOW)
    tab.status("Running eager")
    wait_until(lambda: is_computing(server))
    server[1].children()[0].kill()
    expect(tab.page.locator(".results")).to_contain_text("the worker stopped", timeout=10_000)
    tab.click("Defaults")
    tab.code("'parametric', d=40")
    assert tab.table()["krp"]["tolerance"] == "met"


def test_a_sweep_draws_curves_and_disables_its_slider(visit):
    tab = visit("?sweep=oversampling&d=10&methods=krp")
    assert tab.table()["krp"]["oversampling"] == "20"
    assert len(tab.markers("time (s)")) == 6
    expect(tab.page.locator(".control-oversampling .noUi-target")).to_have_attribute(
        "disabled", "true"
    )


def test_a_miss_anywhere_in_a_sweep_is_named_in_the_table_the_file_and_the_code(visit, capsys):
    tab = visit("?sweep=oversampling&methods=krp,adaptive")
    table = tab.table()
    assert table["krp"]["tolerance"] == "met; missed at oversampling = 0"
    assert table["adaptive"]["tolerance"] == "met"
    (miss,) = download(tab).query("verdict != 'met'").itertuples()
    assert (miss.method, miss.oversampling, miss.verdict) == ("krp", 0, "missed")
    exec(tab.code("for oversampling in"), {})
    assert f"oversampling = 0: krp error {miss.error:.2e}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "query, verdict",
    [
        ("problem=figure+2&d=60&n=200&rank=12&oversampling=2&tol=1e-9&methods=direct", "met"),
        (
            "d=20&order=5&problem=decaying&rank=2&tol=1e-2&n=60&oversampling=1&methods=krp",
            "too close to call",  # The error is 1.03e-2.
        ),
    ],
)
def test_a_verdict_near_the_tolerance(visit, query, verdict):
    assert [row["tolerance"] for row in visit(f"?{query}").table().values()] == [verdict]


def test_a_temperature_says_if_it_is_interpolated_and_goes_with_its_settings(visit):
    def wait_for_title(start):
        script = "[...Bokeh.documents[0].all_models].map(model => model.title?.text ?? '')"
        wait_until(lambda: any(title.startswith(start) for title in tab.page.evaluate(script)), 20)

    tab = visit("?view=cookie&samples=16&methods=lazy")
    tab.table()
    wait_for_title("Temperature, ")
    tab.move("xi2", "ArrowRight")
    wait_for_title("Interpolated, ")
    tab.move("parameters", "End")
    tab.code("assemble(4")
    expect(tab.page.locator(".results .present")).to_contain_text(re.compile(r"running\d"))
    tab.click("Stop")
    tab.status("Stopped")
    tab.move("xi2", "ArrowRight")
    wait_for_title("Temperature: no result")


def test_cookie_field_is_redrawn_with_no_new_solve(visit, capsys):
    tab = visit("?view=cookie&samples=8&methods=auto")
    solved, picture = tab.table(), tab.page.locator(".bk-Figure").nth(2)
    before = picture.screenshot()
    tab.move("xi2", "PageUp")
    wait_until(lambda: picture.screenshot() != before, 20)
    assert tab.table() == solved and solved["auto"]["tolerance"] == "met"
    exec(tab.code("CookieProblem"), {})
    assert solved["auto"]["true residual"] in capsys.readouterr().out


def test_every_order_has_two_sketches_while_the_baseline_hits_its_wall(visit):
    tab = visit("?sweep=order")
    last = tab.table()
    for method in ("adaptive", "krp"):
        assert last[method]["order"] == "8" and last[method]["tolerance"] == "met"
        for quantity in ("time (s)", "error / tolerance", "columns"):
            assert len(tab.markers(f"{method}: {quantity}")) == 7
    assert len(tab.markers("lazy: time (s)")) == 3 and "over the limit" in last["lazy"]["time"]
    assert len(tab.markers("adaptive: times as fast")) == 3
    tab.click("12 terms of rank 3", "link")
    tab.code("d=12")
    wait_until(lambda: any(m.endswith("order = 5") for m in tab.markers("lazy: time (s)")))


def test_the_page_says_where_the_baseline_levels_off(visit):
    tab = visit("?d=9&n=30&methods=lazy")
    about = tab.page.locator(".about")
    tab.table()
    expect(about).not_to_contain_text("levels off")
    tab.move("d", "ArrowRight")
    expect(about).to_contain_text("lazy's time levels off from d = 10", timeout=30_000)


def test_a_drag_leaves_a_whole_trail_in_the_standing_plots(visit):
    tab = visit("?methods=krp,lazy&d=10")
    tab.table()
    figure = tab.page.locator(".bk-Figure").first.element_handle()
    tab.code(f"d={drag(tab, 'd')},")
    tab.status("Computed live")
    if tab.page.get_by_role("button", name="Fill trail").is_enabled():  # on a busy machine
        tab.click("Fill trail")
        expect(tab.page.get_by_role("button", name="Fill trail")).to_be_disabled()
        tab.status("Computed live")
    krp, lazy = (
        {m.split()[-1] for m in tab.markers(f"{name}: time (s)")} for name in ("krp", "lazy")
    )
    assert krp == lazy and len(krp) >= 3 and figure.evaluate("node => node.isConnected")
    tab.click("Clear trail")
    wait_until(lambda: len(tab.markers("time (s)")) == 2, 10)


def test_old_results_stay_until_new_ones_replace_them(visit):
    tab = visit("?problem=figure+2&methods=krp,eager&d=2&n=300&rank=12")
    before = tab.table()["eager"]
    tab.move("d", "End")
    tab.status("Running")
    expect(tab.page.locator(".results tr.earlier").last).to_contain_text(before["true error"])


def test_back_and_forward_change_the_view_and_a_drag_is_one_step(visit):
    tab = visit("?methods=krp")
    first = tab.table()["krp"]["true error"]
    values = [40]
    for _ in range(2):
        values.append(drag(tab, "d"))
        tab.code(f"d={values[-1]},")
    tab.click("Paper")
    tab.status("Recorded")
    for d in reversed(values):
        tab.page.go_back()
        tab.code(f"d={d},")
    assert tab.table()["krp"]["true error"] == first
    expect(tab.handle("d")).to_have_attribute("aria-valuenow", "40.0")
    tab.page.go_forward()
    tab.code(f"d={values[1]},")


def test_going_back_quickly_leaves_the_history_whole(visit):
    tab = visit("?d=20&methods=krp")
    tab.table()
    addresses = [tab.page.url]
    for view in ("Paper", "Sums", "Paper", "Sums"):
        tab.click(view)
        tab.status("Recorded" if view == "Paper" else "Done")
        addresses.append(tab.page.url)
    tab.page.evaluate("[0, 1, 2, 3].forEach(k => setTimeout(() => history.back(), 60 * k))")
    tab.page.wait_for_timeout(3000)
    for address in addresses:
        assert tab.page.url == address
        tab.status("Recorded" if "paper" in address else "Done")
        tab.page.go_forward()


def test_presets_set_the_sizes_and_other_sizes_are_pointed_out(visit):
    tab = visit("?problem=figure+2&d=4&methods=krp")
    about = tab.page.locator(".about")
    expect(about).to_contain_text("not the paper's sizes", timeout=30_000)
    tab.page.locator(".control-problem select").select_option("figure 1")
    tab.code("d=4, order=4, n=4000, rank=10")
    expect(about).to_contain_text("not the paper's sizes")  # its d is from 20 to 100
    code = ["d=100, order=4", "d=60, order=3, n=200", "assemble(4", "assemble(3, mesh_size=0.05)"]
    code += ["cells=cells, velocities=32", "xi_max=12"]
    for name, expected in zip(PRESETS, code, strict=True):
        tab.click(name.capitalize(), "link")
        tab.code(expected)
        is_drawing = name == "figure 3"
        expect(about).to_contain_text("Figure 3" if is_drawing else "These are the paper's sizes")
        assert about.bounding_box()["width"] > 1000  # It keeps its place beside the controls.


@pytest.mark.parametrize(
    "link, now",
    [
        (
            "view=sums&d=7&order=4&tol=3e-05&oversampling=1&n=30&rank=2&seed=9&problem=decaying"
            "&methods=auto,krp,eager&sweep=none",
            {},
        ),
        (
            "view=cookie&samples=4&parameters=1&tol=0.01&oversampling=3&methods=auto,kron&xi1=2"
            "&xi2=3&xi3=4&xi4=5",
            {"&methods": "&setup=quick&methods"},
        ),
        (
            "view=transport&degree=0&cells=4&velocities=16&tol=0.001&condition=figure+5"
            "&methods=eager&final_time=2&frame=3",
            {"frame=3": "frame=3&sweep=none"},
        ),
        ("view=paper&figure=figure2_ranks", {}),
    ],
)
def test_a_link_opens_its_settings_and_gains_those_that_it_lacks(visit, link, now):
    tab = visit(f"?{link}")
    tab.status("Recorded" if "paper" in link else "Done")
    for old, new in now.items():
        link = link.replace(old, new)
    assert tab.page.url.partition("?")[2] == link
    expect(tab.page.locator(".refusal")).to_be_hidden()


def test_stop_leaves_no_cookie_row_running(visit):
    tab = visit("?view=cookie&setup=figure+4&parameters=3&samples=64&methods=lazy,kron")
    expect(tab.page.locator(".results [data-name=iterations]")).to_have_count(2, timeout=60_000)
    tab.click("Stop")
    tab.status("Stopped")
    assert [row["time"] for row in tab.rows().values()] == ["stopped", "not run"]


@pytest.mark.parametrize("condition", ["six+beams", "figure+6"])
def test_transport_compares_methods_and_its_code_repeats_them(visit, capsys, condition):
    tab = visit(f"?view=transport&cells=6&tol=1e-3&condition={condition}")
    table = tab.table()
    exec(tab.code("Transport"), {})
    printed = capsys.readouterr().out
    for method in ("auto", "krp", "lazy"):
        assert f"{method} {table[method]['error']}" in printed
        assert float(table[method]["error"]) < 0.2 and table[method]["speed-up"].endswith("×")


def test_transport_converges_at_its_default_tolerance_and_a_sweep_shows_the_order(visit, capsys):
    def error(cells):
        tab = visit(f"?view=transport&degree=3&cells={cells}&methods=auto")
        expect(tab.page.locator(".about")).to_contain_text("tolerance, 1e-08", timeout=30_000)
        return float(tab.table()["auto"]["error"])

    assert error(20) < error(10) / 6  # The time steps are of third order.
    tab = visit("?view=transport&condition=figure+5&sweep=cells&methods=auto")
    tab.table()
    assert len(tab.markers("final L² error")) == 4
    errors = download(tab).query("status == 'ok'").set_index("cells").error
    assert errors[16] / errors[32] == pytest.approx(4, rel=0.15)
    exec(tab.code("for cells, dt in"), {})
    assert f"cells = 32: auto {errors[32]:.3e}" in capsys.readouterr().out


def test_a_stopped_run_has_no_final_error(visit):
    tab = visit("?view=transport&methods=auto&cells=32&degree=3&final_time=2")
    wait_until(lambda: tab.status("Running") or tab.markers("relative L² error"))
    tab.click("Stop")
    tab.status("Stopped")
    assert not tab.markers("final L² error")


def test_paper_view_has_the_reports_answer_figures_and_claims(visit):
    tab = visit("?view=paper")
    report = tab.page.locator(".report")
    expect(report).to_contain_text("Does the paper hold?", timeout=60_000)
    assert "`" not in report.locator("table").first.inner_text()
    tab.page.locator(".report a[href$=figure4]").click()
    tab.status("Figure 4")
    expect(report).to_contain_text("inflates the spatial rank")
    expect(tab.page.locator(".bk-Figure")).to_have_count(4, timeout=30_000)
    expect(tab.page.locator(".legend")).to_have_count(1)


def test_a_phone_gets_one_column_with_the_results_on_its_first_screen(visit):
    tab = visit(width=390)
    tab.table()
    expect(tab.page.locator(".results tr").last).to_be_in_viewport(ratio=1)
    boxes = [figure.bounding_box() for figure in tab.page.locator(".bk-Figure").all()]
    assert len({box["x"] for box in boxes}) == 1 and min(box["width"] for box in boxes) > 340
    assert tab.page.evaluate("document.documentElement.scrollWidth") <= 390
