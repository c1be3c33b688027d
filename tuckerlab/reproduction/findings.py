"""What we found beyond the paper's claims, with the figures of the run at hand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from ..experiments.summaries import number, seconds


class Finding(NamedTuple):
    """A statement, what this run measured for it, and the exhibit that shows it."""

    statement: str
    evidence: str
    exhibit: str


def findings(tables: Mapping[str, pd.DataFrame]) -> list[Finding]:
    """Return both findings; the evidence is empty where its notebook has not run."""
    return [
        Finding(
            "Figure 1's gain needs no randomness: a QR that stops at the numerical rank "
            "(`direct`) avoids the large core too.",
            _direct_beside_krp(tables["figure1"]) if "figure1" in tables else "",
            "figure1_more",
        ),
        Finding(
            "On hard sums, the sketches can miss their tolerance with no warning.",
            _misses(tables["reliability"]) if "reliability" in tables else "",
            "reliability",
        ),
    ]


def _direct_beside_krp(runs: pd.DataFrame) -> str:
    d = runs["d"].max()
    done = runs[(runs["d"] == d) & (runs["status"] == "ok")]
    if not {"direct", "krp", "lazy"} <= set(done["method"]):
        return ""
    times = done.groupby("method")["seconds"].median().map(seconds)
    return f"At d = {d} it takes {times['direct']}, KRP {times['krp']} and lazy {times['lazy']}."


def _misses(runs: pd.DataFrame) -> str:
    def count(own: pd.DataFrame) -> str:
        return f"{(own['ratio'] > 1).sum()} of {len(own):,}"

    sketched = runs[runs["method"].isin(["kron", "krp"])]
    worst = number(float(f"{sketched['ratio'].max():.2g}"))
    return (
        f"They missed in {count(sketched)} trials, by a factor of up to {worst}; our checked "
        f"sketch, `adaptive`, in {count(runs[runs['method'] == 'adaptive'])}."
    )
