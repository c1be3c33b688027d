"""Time the dashboard in Chromium, from a key press to its first row, its plots and its end.

PYTHONPATH=tests/helpers python benchmarks/dashboard.py
"""

from statistics import median
from time import monotonic

from browser import DASHBOARD, Tab, chromium, served, wait_until

from tuckerlab.dashboard import tasks

CONTROLS = {
    "sums": "d tol oversampling order",
    "cookie": "samples",
    "transport": "cells",
    "transport&methods=auto,lazy": "cells",
}
KEYS = ["ArrowLeft", "ArrowRight"] * 4
UNITS = {"µs": 1e-3, "ms": 1, "s": 1e3}

# Runs in the page. Each time is taken after the browser has painted what it waited for.
MEASURE = """async ([handle, status, table, code, key, fast]) => {
  const part = (pane, selector) => pane.shadowRoot.querySelector(selector)
  const frame = () => new Promise(requestAnimationFrame)
  const sources = [...Bokeh.documents[0].all_models].filter(model => model.data?.tooltip)
  const runtimes = sources.find(source => source.data.tooltip[0]?.includes('time (s)'))
  const [oldCode, oldData] = [part(code, 'pre').textContent, runtimes.data]
  const start = performance.now()
  const isNew = () => part(code, 'pre').textContent != oldCode
  const when = async test => {
    while (!(isNew() && test())) await frame()
    await frame()
    await new Promise(setTimeout)
    return performance.now() - start
  }
  // The present setting has the large markers, and its time differs from every earlier one.
  const isDrawn = method => runtimes.data.tooltip.some((tooltip, at) =>
    tooltip.startsWith(method + ':') && runtimes.data.size[at] > 10
    && !oldData.y.includes(runtimes.data.y[at]))
  handle.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true}))
  return Promise.all([
    when(() => part(table, 'tr.present [data-name=time]')),
    when(() => fast.every(isDrawn)),
    when(() => part(status, 'div:last-of-type').textContent.startsWith('Done')),
  ])
}"""


def milliseconds(text: str) -> float:
    """Read a time from the table."""
    value, unit = text.split()
    return float(value) * UNITS[unit]


def change(tab: Tab, control: str, key: str) -> list[float]:
    """Return the ms to the first row, to the fast methods' plots and to the end, and lazy's own."""
    fast = [method for method in tab.table() if method != "lazy"]
    tab.page.wait_for_timeout(700)
    parts = [tab.handle(control), *map(tab.page.locator, (".status", ".results", ".snippet"))]
    times = tab.page.evaluate(MEASURE, [*(part.element_handle() for part in parts), key, fast])
    return [*times, milliseconds(tab.table()["lazy"]["time"])]


def drag(tab: Tab) -> dict[str, float]:
    """Drag d from 40 to about 250, and return the seconds from letting go to each stage."""
    tab.table()
    box, mouse = tab.handle("d").bounding_box(), tab.page.mouse
    mouse.move(box["x"] + 5, box["y"] + 5)
    mouse.down()
    for pixels in range(4, 120, 4):
        mouse.move(box["x"] + 5 + pixels, box["y"] + 5)
        tab.page.wait_for_timeout(50)
    mouse.up()
    start, d = monotonic(), round(float(tab.handle("d").get_attribute("aria-valuenow")))
    status = tab.page.locator(".status div").last

    def is_drawn(method: str) -> bool:
        return any(text.endswith(f"d = {d}") for text in tab.markers(f"{method}: time"))

    stages = {
        "fast plots": lambda: is_drawn("direct"),
        "lazy's point": lambda: is_drawn("lazy"),
        "done": lambda: status.inner_text().startswith("Done"),
        "trail": lambda: "Computed live" in status.inner_text(),
    }
    times: dict[str, float] = {"d": d}
    for name, is_reached in stages.items():
        wait_until(is_reached, 300)
        times[name] = round(monotonic() - start, 1)
    return times


def disturbance(tab: Tab) -> dict[str, float]:
    """Return each method's time in the page, over its time while the browser is idle."""
    ratios: dict[str, list[float]] = {}
    case = {"problem": "parametric", "d": 40, "order": 3, "n": 300, "rank": 3, "seed": 0}
    for key in KEYS:
        change(tab, "oversampling", key)
        tab.page.wait_for_timeout(700)
        oversampling = 4 if key == "ArrowLeft" else 5
        for method, shown in tab.table().items():
            rows: list[dict[str, float]] = []
            tasks.time_sum(rows.append, method, oversampling, tol=1e-6, **case)
            idle = 1e3 * rows[0]["seconds"]
            ratios.setdefault(method, []).append(milliseconds(shown["time"]) / idle)
    return {method: round(median(own), 2) for method, own in ratios.items()}


if __name__ == "__main__":
    with served(*DASHBOARD) as (url, _), chromium() as browser:
        print("| view: control | first row | fast plots | everything | `lazy` itself |")
        for view, controls in CONTROLS.items():
            tab = Tab(browser, f"{url}?view={view}")
            for control in controls.split():
                times = zip(*[change(tab, control, key) for key in KEYS])
                cells = " | ".join(f"{median(own):.0f} ms" for own in times)
                print(f"| {view}: {control} | {cells} |")
            if view == "sums":
                print("time shown / time with an idle browser:", disturbance(tab))
                print("seconds after a drag:", drag(tab))
            tab.page.close()
