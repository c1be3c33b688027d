"""The words around a live view's results: its status, its one legend, and its glossary."""

from __future__ import annotations

import html
from collections.abc import Sequence

from tuckerlab.plots.display import GLYPHS, legend_entry
from tuckerlab.plots.style import STYLES

from .looks import while_connected
from .runner import Runner
from .scheduling import QUEUE

_MEANINGS = {
    "krp": "The paper's Khatri-Rao sketch. It guesses the rank from the terms, with no check.",
    "kron": "The paper's Kronecker sketch, with the same guess.",
    "lazy": "The paper's baseline: add all terms exactly, then round once.",
    "literal": "That baseline as printed, which first forms one dense block of all the cores.",
    "eager": "Rounds after every addition.",
    "adaptive": "Our Khatri-Rao sketch, which grows until random probes confirm the tolerance.",
    "direct": "Ours, with no randomness: lazy with a QR that stops at the numerical rank.",
    "auto": "The library's default, which picks direct or adaptive.",
}
_COMPILED = "On small sums, auto and direct owe part of their gain to compiled code."
_TRAIL = (
    "<b>Trail</b>: While you move one slider, the plots keep the points that you have visited. "
    "Large markers are the present setting."
)
_LOADING = "Loading the library. After an install, this compiles for up to a minute…"


def status(runner: Runner) -> str:
    """Say what is running, or how the work has ended."""
    if not runner.methods:
        return "Choose at least one method."
    if not runner.is_busy:
        return "Stopped." if runner.is_stopped else "Done. Computed live, on one thread."
    done, total = sum(run.is_over for run in runner.planned), len(runner.planned)
    text = _activity(runner, done) if QUEUE.is_warm else _LOADING
    bar = f'<progress value="{done}" max="{total}"></progress>'
    return while_connected(bar + html.escape(text))


def _activity(runner: Runner, done: int) -> str:
    turns = " (taking turns with another tab)" if QUEUE.is_shared else ""
    if done == len(runner.planned):
        return f"Running the points that the trail lacks{turns}…"
    run, axis = runner.planned[done], runner.trail.axis
    place = f" at {axis} = {run.case[axis]}" if axis else ""
    return f"Running {run.method}{place}: {done + 1} of {len(runner.planned)}{turns}…"


def legend(methods: Sequence[str], more: str) -> str:
    """Return the legend of all plots, which ends with the HTML in `more`."""
    entries = [
        legend_entry(GLYPHS[STYLES[method].bokeh_marker][0], STYLES[method].colour, method)
        for method in methods
    ]
    entries.append(legend_entry("×", "#222222", "no result"))
    entries.append(legend_entry("●", "#BBBBBB", "faint: earlier settings"))
    return f"<div>{''.join(entries)}{more}</div>"


def glossary(methods: Sequence[str], more: str) -> str:
    """Return a line on each method, one on the trail, and the HTML in `more`."""
    lines = [f"<b>{name}</b>: {text}" for name, text in _MEANINGS.items() if name in methods]
    return "<br>".join([*lines, _COMPILED, _TRAIL, more])
