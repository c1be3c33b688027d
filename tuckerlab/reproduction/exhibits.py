"""The exhibits, which are the report's figures and tables: their notebooks, data and captions."""

from __future__ import annotations

import html
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .. import experiments, plots
from .._support.files import bundled
from ..experiments import summaries


class Exhibit(NamedTuple):
    """A figure, a table or both.

    `tables` names the CSV files that the notebook keeps. `plot` is called with all of them, and
    `summary` with the last.
    """

    notebook: str
    title: str
    tables: tuple[str, ...]
    plot: Callable[..., Any] | None = None
    summary: Callable[[pd.DataFrame], pd.DataFrame] | None = None

    def is_in(self, tables: Mapping[str, pd.DataFrame]) -> bool:
        """Tell whether `tables` has what this exhibit needs."""
        return all(name in tables for name in self.tables)

    def draw(self, tables: Mapping[str, pd.DataFrame]) -> Any:
        """Return the plot, if there is one."""
        return self.plot(*(tables[name] for name in self.tables)) if self.plot else None

    def summarise(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
        """Return the formatted table, if there is one."""
        return self.summary(tables[self.tables[-1]]) if self.summary else None


# The notebooks.
_SUM, _CANCEL, _COOKIE = "01_low_rank_sum", "02_cancellation", "03_cookie_problem"
_ORDERS, _SPEED = "04_transport_convergence", "05_transport_speedup"
_SCALING, _HARD, _OWN = "06_scaling", "07_reliability", "08_your_own_solver"
_PLASMA = "09_plasma"

# Keep these keys: they name the pictures' files, and appear in the dashboard's addresses.
EXHIBITS = {
    "figure1": Exhibit(_SUM, "Figure 1: a sum of low rank", ("figure1",), plots.figure1),
    "figure1_more": Exhibit(
        _SUM, "Memory, and a deterministic rival", ("figure1",), plots.low_rank, summaries.low_rank
    ),
    "figure2": Exhibit(
        _CANCEL, "Figure 2: cancellation", ("figure2_ranks", "figure2"), plots.figure2
    ),
    "figure2_more": Exhibit(
        _CANCEL,
        "The baseline's variant, and our methods",
        ("figure2",),
        plots.cancellation,
        summaries.by_method,
    ),
    "figure2_ranks": Exhibit(
        _CANCEL, "Eager rounding, step by step", ("figure2_ranks",), plots.eager_ranks
    ),
    "figure3": Exhibit(_COOKIE, "Figure 3: the cookie problem", ("figure3",), plots.figure3),
    "figure3_mesh": Exhibit(_COOKIE, "The mesh", ("figure3",), plots.cookie_mesh),
    "figure4": Exhibit(_COOKIE, "Figure 4: Tucker-GMRES", ("figure4",), plots.figure4),
    "figure4_fixed": Exhibit(
        _COOKIE,
        "With a fixed inner tolerance",
        ("figure4_fixed",),
        plots.figure4,
        summaries.cookie,
    ),
    "figure4_more": Exhibit(
        _COOKIE, "All methods in GMRES", ("figure4",), plots.cookie, summaries.cookie
    ),
    "figure4_variants": Exhibit(
        _COOKIE, "Variants in GMRES", ("figure4_variants",), plots.cookie, summaries.cookie
    ),
    "cookie_fields": Exhibit(
        _COOKIE, "The temperature over all parameters", ("cookie_fields",), plots.cookie_fields
    ),
    "cookie_benchmark": Exhibit(
        _COOKIE, "The default solver", ("cookie_benchmark",), summary=summaries.measured
    ),
    "figure5": Exhibit(_ORDERS, "Figure 5: convergence of nodal DG", ("figure5",), plots.figure5),
    "figure5_more": Exhibit(
        _ORDERS,
        "The convergence of all methods",
        ("figure5",),
        plots.transport_convergence,
        summaries.convergence,
    ),
    "phase_space": Exhibit(
        _ORDERS, "The transport solution in time", ("phase_space",), plots.phase_space
    ),
    "figure6": Exhibit(_SPEED, "Figure 6: speed-ups in nodal DG", ("figure6",), plots.figure6),
    "figure6_more": Exhibit(
        _SPEED,
        "Variants, and where the gain comes from",
        ("figure6",),
        plots.transport_speedup,
        summaries.transport_speedup,
    ),
    "figure6_cubic": Exhibit(
        _SPEED,
        "Diagnostic: baselines that work on the whole grid",
        ("figure6_cubic",),
        plots.cubic_baselines,
        summaries.cubic_baselines,
    ),
    "transport_benchmark": Exhibit(
        _SPEED, "Batched sums", ("transport_benchmark",), summary=summaries.measured
    ),
    "scaling": Exhibit(_SCALING, "Scaling", ("scaling",), plots.scaling, experiments.exponents),
    "benchmark": Exhibit(
        _SCALING, "Sums beside other libraries", ("benchmark",), plots.benchmark, summaries.peers
    ),
    "small_benchmark": Exhibit(
        _SCALING, "Small sums", ("small_benchmark",), summary=summaries.measured
    ),
    "reliability": Exhibit(
        _HARD,
        "Reliability on hard sums",
        ("reliability",),
        plots.reliability,
        summaries.reliability,
    ),
    "oversampling": Exhibit(
        _HARD, "The effect of oversampling", ("oversampling",), plots.oversampling
    ),
    "own_slice": Exhibit(
        _OWN, "Your own solver: convection-diffusion", ("own_slice",), plots.solution_slice
    ),
    "own_solves": Exhibit(
        _OWN, "Your own solver: preconditioned GMRES", ("own_solves",), summary=summaries.solves
    ),
    "own_shock_tube": Exhibit(
        _OWN, "Your own solver: a BGK shock tube", ("own_shock_tube",), plots.shock_tube
    ),
    "own_drift": Exhibit(_OWN, "Your own solver: conservation", ("own_drift",), plots.drift),
    "own_helium": Exhibit(
        _OWN, "Your own solver: helium", ("own_helium",), plots.energy_convergence
    ),
    "own_speed": Exhibit(
        _OWN,
        "Your own solver: beside dense NumPy",
        ("own_speed",),
        # The exhibit own_solves already has the times of the Tucker solves.
        summary=lambda runs: summaries.beside_dense(runs).drop(columns="Tucker"),
    ),
    "landau": Exhibit(_PLASMA, "A plasma: Landau damping", ("landau",), plots.landau_damping),
    "two_streams": Exhibit(
        _PLASMA,
        "A plasma: two streams in a magnetic field",
        ("two_streams_frames", "two_streams"),
        plots.two_streams,
    ),
}


def read_report_text() -> dict[str, Any]:
    """Return ``data/report.toml``: the answer, the sections with their departures, and captions."""
    return tomllib.loads(bundled("data/report.toml").read_text("utf-8"))


def link_exhibits(text: str, link: Callable[[str, str], str]) -> str:
    """Replace each ``[[name]]`` of an exhibit in `text` by ``link(name, title)``."""
    return re.sub(r"\[\[(\w+)\]\]", lambda found: link(found[1], EXHIBITS[found[1]].title), text)


def prose_html(text: str, to_exhibit: str | None = None) -> str:
    """Escape `text`, set what it has in backticks as code, and name the exhibits that it mentions.

    Each title is a link if there is a `to_exhibit`, which is the address up to the exhibit's name.

    >>> prose_html("`lazy` < 2 in [[scaling]]", "#")
    '<code>lazy</code> &lt; 2 in “<a href="#scaling">Scaling</a>”'
    """

    def link(name: str, title: str) -> str:
        if to_exhibit is None:
            return f"“{html.escape(title)}”"
        return f'“<a href="{html.escape(to_exhibit)}{name}">{html.escape(title)}</a>”'

    return link_exhibits(re.sub("`([^`]+)`", r"<code>\1</code>", html.escape(text)), link)


def caption_html(name: str) -> str:
    """Return the caption of an exhibit for a notebook, or nothing if it has none."""
    return prose_html(read_report_text()["captions"].get(name, ""))
