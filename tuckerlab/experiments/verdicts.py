"""The rules by which a measurement is held against a figure of the paper."""

from __future__ import annotations

import math

REPRODUCED, CONSISTENT, PARTLY = "reproduced", "consistent", "partly"
INCONCLUSIVE, NOT_REPRODUCED = "inconclusive", "not reproduced"
NOT_TESTED, NOT_RUN = "not tested at this size", "not run"
BEST_FIRST = (REPRODUCED, CONSISTENT, PARTLY, INCONCLUSIVE, NOT_REPRODUCED, NOT_TESTED, NOT_RUN)

RULES = (
    "A speed-up is reproduced at two thirds of the paper's or more, and partly at one third; "
    "one of 3 times the paper's or more gets a remark. An error is reproduced at up to 3 times the "
    "paper's, and partly at up to 30 times. A magnitude must be within a factor of 3, or of 30, "
    "and an order or exponent within 0.25. An exponent is consistent with an O(·) bound at up to "
    "0.25 above it. Times are not operation counts, so up to 0.75 above it is inconclusive. Where "
    "the paper has words and no number, the threshold after ≥ or ≤ is our reading of them. "
    "Where an algorithm runs in two forms, the paper has the benefit of the doubt: the form beside "
    "the verdict would give no better one."
)
_FAR_ABOVE = 3


def verdict(kind: str, paper: float, measured: float) -> str:
    """Compare a measurement with the paper's figure by `RULES`.

    >>> [verdict("speed-up", 30, ours) for ours in (25, 12, 1.8)]
    ['reproduced', 'partly', 'not reproduced']
    >>> verdict("bound", 4, 2.6)
    'consistent'
    """
    factor = math.inf if min(paper, measured) <= 0 else max(paper / measured, measured / paper)
    tests = {
        "speed-up": {REPRODUCED: measured >= 2 * paper / 3, PARTLY: measured >= paper / 3},
        "error": {REPRODUCED: measured <= 3 * paper, PARTLY: measured <= 30 * paper},
        "magnitude": {REPRODUCED: factor <= 3, PARTLY: factor <= 30},
        "exponent": {REPRODUCED: abs(measured - paper) <= 0.25},
        "bound": {CONSISTENT: measured <= paper + 0.25, INCONCLUSIVE: measured <= paper + 0.75},
        "exact": {REPRODUCED: measured == paper},
        "at least": {REPRODUCED: measured >= paper},
        "at most": {REPRODUCED: measured <= paper},
    }[kind]
    return next((name for name, is_met in tests.items() if is_met), NOT_REPRODUCED)


def needs_explaining(kind: str, paper: float, measured: float) -> bool:
    """Tell whether a measurement falls short of the paper's figure, or lies far above it."""
    is_far_above = kind == "speed-up" and measured >= _FAR_ABOVE * paper
    return is_far_above or verdict(kind, paper, measured) not in (REPRODUCED, CONSISTENT)
