"""The entry point for small sums: round each, and restore the inner products that it must keep.

The correction is that of `evaluation.conservation`, which explains it, and which also takes over
where a few tighter roundings do not lead to one.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from ..._support import Array
from ..budget import GROWTH, NOISE, ROUNDING_NOISE, leak_roundoff
from ..multilinear import EPS
from .factorisations import left_singular
from .loops import (
    compiled,
    conjugate_dots,
    dot,
    dots,
    inlined,
    length,
    multiply_into,
    scale_into,
    squared,
)
from .products import Terms, count_entries, new_leaf, open_leaf, read_sum
from .projections import project_sum, project_term
from .simd import borrowed, memory
from .sums import Rounded, Settings, round_terms

register_jitable(leak_roundoff)

# Where a correction adds too much error, each further try divides the tolerance by this.
_TIGHTER, _TRIES = 4, 5


def round_sums(
    shape: Array, stream: Array, plan: Array, span: Array, max_rank: Array,
    tol: float, atol: float, storage: float, room: int, may_cut: bool, norm_only: bool,
) -> list[tuple[Any, ...]]:  # fmt: skip
    """Round the sums that `read_sum` finds. Return the fields of `Rounded`, a leaf as `memory`.

    The `span` is empty, or holds orthonormal tensors to conserve: it is a leaf that has several
    cores. The other arguments are the fields of `Settings`, which Numba
    reads faster one by one. The `memory` of the ranks, as integers, follows that of the leaf.
    """
    shape, stream, plan, span, max_rank = borrowed((shape, stream, plan, span, max_rank))
    settings = Settings(max_rank, tol, atol, storage, room, may_cut, norm_only)
    outcomes = []
    while len(plan):
        terms, used = read_sum(shape, stream, plan)
        z, correction = round_terms(shape, terms, settings, 1.0), span[:0]
        if len(span) and z.noise > 0:
            z, correction = _conserve(shape, terms, z, span, settings)
        ranks, core, _ = open_leaf(shape, z.leaf)
        # A rank above the product of the others is not in use.
        if len(correction) or max(ranks) ** 2 > len(core):
            z = _add_up(shape, z, correction, settings)
            ranks = open_leaf(shape, z.leaf)[0]
        outcomes.append((memory(z.leaf), memory(ranks), *z[1:]))
        stream, plan = stream[used:], plan[1 + 2 * len(terms.weights) :]
    return outcomes


@inlined
def _add_up(shape: Array, z: Rounded, correction: Array, settings: Settings) -> Rounded:
    """Add a leaf, if there is one. Rounding to roundoff leaves no rank that is empty."""
    stream = np.empty(len(z.leaf) + len(correction), correction.dtype)
    scale_into(stream, 1.0, z.leaf)
    scale_into(stream[len(z.leaf) :], 1.0, correction)
    plan = np.ones(5, stream.dtype)
    plan[0] = 2 if len(correction) else 1
    total = round_terms(shape, read_sum(shape, stream, plan)[0], settings, 0.0)
    norm = total.norm if math.isnan(total.norm) else z.norm
    error, bound = math.hypot(z.error, total.error), z.bound + total.bound
    return Rounded(total.leaf, norm, error, bound, z.noise, z.unreliable, z.seconds)


@inlined
def _conserve(
    shape: Array, terms: Terms, first: Rounded, span: Array, settings: Settings
) -> tuple[Rounded, Array]:
    """Return a rounding, with the error that it has once it is corrected, and the correction."""
    leaf, norm, plain_error, _, noise, unreliable, seconds = z = first
    budget, scale = max(settings.tol * norm, settings.atol), noise / NOISE + norm
    roundoff = leak_roundoff(norm / scale, settings.storage)
    for attempt in range(_TRIES):
        if attempt:
            z = round_terms(shape, terms, settings, 1 / _TIGHTER**attempt)
        if not z.norm > 0:
            break
        correction, excess = _correct(
            shape, terms, z.leaf, span, settings.max_rank, scale, roundoff
        )
        if attempt == 0 and len(correction) == 0 and excess == 0:
            return first, correction
        error = scale / norm * math.sqrt(abs((z.error * norm / scale) ** 2 + excess))
        bound = scale * math.sqrt(max((z.bound / scale) ** 2 + excess, 0.0))
        bound += (ROUNDING_NOISE + settings.storage) * norm  # in adding the correction
        if error <= GROWTH * plain_error if plain_error * norm > budget else bound <= budget:
            return Rounded(z.leaf, norm, error, bound, noise, unreliable, seconds), correction
    return Rounded(leaf, math.nan, 0.0, 0.0, noise, unreliable, seconds), span[:0]


@inlined
def _correct(
    shape: Array, terms: Terms, z: Array, span: Array, max_rank: Array,
    scale: float, roundoff: float,
) -> tuple[Array, float]:  # fmt: skip
    """Return the correction δ, and ``‖E − δ‖² − ‖E‖²`` for the error E, in units of `scale`.

    The latter is inf if there is no correction that restores the leaks.
    """
    counts = open_leaf(shape, span)[0]
    size, width = count_entries(shape, counts)
    cores, bases = span[len(shape) : -width], span[-width:]
    count = len(cores) // size
    leaks, system = np.empty(count, z.dtype), np.empty(count * count, z.dtype)
    conjugate_dots(_project_error(shape, terms, z, counts, bases, scale), cores, count, leaks)
    if length(leaks) < roundoff:
        return z[:0], 0.0
    directions, reach = _directions(shape, z, counts, bases, max_rank)
    for j in range(count):
        image, _ = project_term(shape, counts, cores[j * size :][:size], directions, counts, bases)
        dots(image, cores, count, system[j * count :])
    amounts, is_solved = _solve(system, leaks, roundoff)
    if not (is_solved and length(amounts)):
        return z[:0], 0.0 if is_solved else math.inf

    core = np.zeros(size, z.dtype)
    for at in range(len(cores)):
        core[at % size] += amounts[at // size] * cores[at]
    square = dot(core, project_term(shape, counts, core, directions, counts, directions)[0]).real
    overlap = dot(core, _project_error(shape, terms, z, counts, directions, scale)).real
    reach *= length(amounts)  # The c_j · w may cancel, and leave this many ε of roundoff.
    excess = square - 2 * overlap + EPS * reach * (1 + reach)
    return new_leaf(counts, scale, core, directions), excess if EPS * reach < roundoff else math.inf


@compiled
def _project_error(
    shape: Array, terms: Terms, z: Array, counts: Array, rows: Array, scale: float
) -> Array:
    """Return the core of the sum minus z in terms of rows, in units of `scale`."""
    ranks, core, columns = open_leaf(shape, z)
    ours, reach = project_term(shape, ranks, core, columns, counts, rows)
    out = np.zeros(count_entries(shape, counts)[0], z.dtype)
    scale_into(out, -1.0, ours)
    reach += project_sum(shape, terms, counts, rows, out)[1]
    scale_into(out, 1 / scale if reach < math.inf else math.nan, out)
    return out


@inlined
def _directions(
    shape: Array, z: Array, counts: Array, bases: Array, max_rank: Array
) -> tuple[Array, float]:
    """Return the rows of the correction, and the product of their lengths by mode.

    They are the span's `bases` times the envelope of z, or their projection on the basis of z where
    `max_rank` leaves no room. The slices of a truncated core count as orthogonal.
    """
    ranks, core, columns = open_leaf(shape, z)
    directions = np.zeros(len(bases), z.dtype)
    norm, run, first, reach = length(core), len(core), 0, 1.0
    for mode, size in enumerate(shape):
        rank, count = ranks[mode], counts[mode]
        weights, run = np.zeros(rank), run // rank
        for start in range(0, len(core), run):
            for entry in core[start : start + run]:
                weights[start // run % rank] += squared(entry * (1 / norm)) if norm else 0.0
        envelope, overlaps = np.zeros(size), np.empty(rank, z.dtype)
        for row in range(rank):
            for at in range(size):
                envelope[at] += weights[row] * squared(columns[row * size + at])
        for at in range(size):
            envelope[at] = math.sqrt(envelope[at])
        for start in range(first, first + count * size, size):
            basis, out = bases[start : start + size], directions[start : start + size]
            if len(max_rank) and rank + count > max_rank[mode]:
                conjugate_dots(basis, columns, rank, overlaps)
                for row in range(rank):
                    for at in range(size):
                        out[at] += overlaps[row] * columns[row * size + at]
            else:
                multiply_into(out, basis, envelope)
        reach *= length(directions[first : first + count * size])
        columns, first = columns[rank * size :], first + count * size
    return directions, reach


@inlined
def _solve(system: Array, leaks: Array, roundoff: float) -> tuple[Array, bool]:
    """Solve a semidefinite system to within `roundoff`, and tell whether that could be.

    A part of the leaks that is roundoff is left out, since a small eigenvalue would magnify it.
    """
    count, blur = len(leaks), EPS * length(system)
    vectors, values, _ = left_singular(system, count, blur)
    amounts = np.zeros(count, leaks.dtype)
    for row, value in enumerate(values):
        part = dot(vectors[row, :count], leaks) / value
        for at in range(count):
            leaks[at] -= part * vectors[row, at] / value
            amounts[at] += part * vectors[row, at] / value**2 if abs(part) > roundoff else 0.0
    return amounts, length(leaks) + blur * length(amounts) < roundoff
