"""Time the dashboard in Chromium, from a key press to the first and to the last result.

PYTHONPATH=tests python benchmarks/dashboard.py
"""

from statistics import median

from browser import Tab, chromium, served

# Runs in the page, so that the times include the browser's own rendering.
MEASURE = """async ([handle, status, table, code, key]) => {
  const text = pane => pane.shadowRoot.querySelector('div:last-of-type').textContent
  const until = async test => { while (!test()) await new Promise(requestAnimationFrame) }
  const [start, oldCode, oldTable] = [performance.now(), text(code), text(table)]
  handle.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true}))
  await until(() => text(code) != oldCode && text(table) && text(table) != oldTable)
  const first = performance.now() - start
  await until(() => text(status).startsWith('Done'))
  return [first, performance.now() - start]
}"""


def change(tab: Tab, control: str, key: str) -> list[float]:
    """Return the milliseconds until the first row, and until everything is drawn."""
    tab.table()
    tab.page.wait_for_timeout(700)
    parts = [tab.handle(control), *map(tab.page.locator, (".status", ".results", ".snippet"))]
    return list(tab.page.evaluate(MEASURE, [*(part.element_handle() for part in parts), key]))


if __name__ == "__main__":
    with served("tuckerlab", "dashboard") as (url, _), chromium() as browser:
        for view, controls in [
            ("sums", "d tol oversampling order"),
            ("cookie", "samples"),
            ("transport", "cells"),
        ]:
            tab = Tab(browser, f"{url}?view={view}")
            for control in controls.split():
                first, last = zip(
                    *[change(tab, control, key) for key in ["ArrowLeft", "ArrowRight"] * 2]
                )
                print(f"{view}, {control}: first {median(first):.0f} ms, all {median(last):.0f} ms")
            tab.page.close()
