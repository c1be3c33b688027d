"""Seeded families of functions that are hard for cross approximation, all on [−1, 1]ᴺ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tuckerlab._support import Array

Function = Callable[..., Any]
Family = Callable[[np.random.Generator, list[Array]], Function]

# By order, the most points that an axis has; the full array must stay quick to compress.
SIZES = {1: 400_000, 2: 1200, 3: 180, 4: 48, 5: 22, 6: 13}


def squared_distance(x: tuple[Array, ...], centre: Array) -> Any:
    """Return the squared distance of the points `x` from a centre."""
    return sum((own - at) ** 2 for own, at in zip(x, centre))


def _widened(width: Any, grids: list[Array]) -> Any:
    """Keep a feature at least a cell wide: no sampling can promise to find a lone spike."""
    return np.maximum(width, max(grid[1] - grid[0] for grid in grids))


def _along(x: tuple[Array, ...], direction: Array) -> Any:
    return sum(own * share for own, share in zip(x, direction))


def _smooth(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre, steepness = rng.uniform(-1, 1, len(grids)), 10 ** rng.uniform(0, 2)
    return lambda *x: 1 / (1 + steepness * squared_distance(x, centre))


def _ridge(rng: np.random.Generator, grids: list[Array]) -> Function:
    direction, offset = rng.uniform(-3, 3, len(grids)), rng.uniform(-1, 1)
    return lambda *x: np.tanh(_along(x, direction) + offset)


def _peaks(rng: np.random.Generator, grids: list[Array]) -> Function:
    count = rng.integers(2, 6)
    centres = rng.uniform(-0.9, 0.9, (count, len(grids)))
    widths = _widened(rng.uniform(0.03, 0.15, count), grids)
    heights = 10 ** rng.uniform(-2, 0, count)
    peaks = list(zip(centres, widths, heights))
    return lambda *x: sum(h * np.exp(-squared_distance(x, c) / w**2) for c, w, h in peaks)


def _bump_on_slope(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre, direction = rng.uniform(-0.9, 0.9, (2, len(grids)))
    width, height = _widened(rng.uniform(0.02, 0.08), grids), 10 ** rng.uniform(-3, 0)
    return lambda *x: (
        np.exp(_along(x, direction)) + height * np.exp(-squared_distance(x, centre) / width**2)
    )


def _charges(rng: np.random.Generator, grids: list[Array]) -> Function:
    def between_nodes(grid: Array) -> float:
        at = rng.integers(len(grid) - 1)
        return grid[at] + rng.uniform(0.1, 0.9) * (grid[at + 1] - grid[at])

    places = np.array([[between_nodes(grid) for grid in grids] for _ in range(rng.integers(1, 5))])
    charges = list(zip(rng.uniform(-2, 2, len(places)), places))
    return lambda *x: sum(q / np.sqrt(squared_distance(x, place)) for q, place in charges)


def _compact_support(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre = np.array([rng.choice(grid) for grid in grids])
    radius, power = rng.uniform(0.1, 0.3) * len(grids) ** 0.5, rng.integers(2, 9)
    return lambda *x: np.maximum(1 - squared_distance(x, centre) / radius**2, 0) ** power


def _jump(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre, direction = rng.uniform(-0.7, 0.7, (2, len(grids)))
    radius = rng.uniform(0.03, 0.06) * len(grids) ** 1.5
    return lambda *x: 3 + _along(x, direction) + (squared_distance(x, centre) < radius**2)


def _oscillation(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre, wave_number = rng.uniform(-1, 1, len(grids)), rng.uniform(5, 40)
    return lambda *x: np.exp(1j * wave_number * np.sqrt(0.1 + squared_distance(x, centre)))


def _kink(rng: np.random.Generator, grids: list[Array]) -> Function:
    centre, direction = rng.uniform(-1, 1, (2, len(grids)))
    kinks: list[Function] = [
        lambda *x: abs(_along(x, direction) - centre[0] / 4),
        lambda *x: np.exp(-5 * np.sqrt(squared_distance(x, centre))),
        lambda *x: 1 / (1 + sum(abs(own - at) for own, at in zip(x, centre))),
        lambda *x: np.minimum(squared_distance(x, centre), 1),
    ]
    return kinks[rng.integers(len(kinks))]


def _fewer_variables(rng: np.random.Generator, grids: list[Array]) -> Function:
    used = rng.permutation(len(grids))[: rng.integers(1, max(2, len(grids)))]
    family = [_smooth, _charges, _peaks][rng.integers(3)]
    f = family(rng, [grids[k] for k in used])
    return lambda *x: f(*[x[k] for k in used])


FAMILIES: dict[str, Family] = {
    "smooth": _smooth,
    "ridge": _ridge,
    "distant peaks": _peaks,
    "bump on a slope": _bump_on_slope,
    "point charges": _charges,
    "compact support": _compact_support,
    "ball on a slope": _jump,
    "oscillation": _oscillation,
    "kinks": _kink,
    "fewer variables": _fewer_variables,
}


def hard_function(family: str, order: int, seed: Any) -> tuple[Function, list[Array]]:
    """Return a function of a family, and grids of unequal sizes for it."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(SIZES[order] * 3 // 4, SIZES[order] + 1, order)
    grids = [np.linspace(-1, 1, size) for size in sizes]
    return FAMILIES[family](rng, grids), grids
