"""Cut bases down before the core is formed, where `max_rank` would discard most of that core.

A core is exponential in the order, so a few spare vectors a mode can outgrow any memory.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._support import Array
from ..kernels.bases import left_singular
from ..kernels.multilinear import EPS, TINY, frobenius, unfold
from .norms import inner_by_terms
from .options import Job
from .stacked import StackedTerms
from .terms import Terms

_QUICK_CORE = 2**20  # A core of this many entries takes no time to form and truncate.
_SWEEP_ENTRIES = 2**28  # The cores of one sweep may have this many entries: some seconds.
_INNER_WORK = 2**30  # An exact error may cost this much, in terms times their entries.
_LEAST_SQUARE = 1000 * EPS  # A difference of squared norms below this share is roundoff.


def narrow_sizes(terms: Terms, sizes: Sequence[int], limits: Sequence[int], job: Job) -> list[int]:
    """Lower `sizes` towards `limits`, evenly, until the core is small and fits."""
    narrow = list(sizes)
    while math.prod(narrow) > _QUICK_CORE or not job.fits(terms, narrow):
        mode = max(range(len(narrow)), key=lambda k: narrow[k] / limits[k])
        if narrow[mode] <= limits[mode]:
            break
        narrow[mode] -= 1
    return narrow


def narrow_bases(
    terms: Terms, bases: list[Array], sketches: list[Array], sizes: list[int], job: Job
) -> list[Array]:
    """Return bases of these `sizes` within `bases`, which hold as much of the sum as they can.

    The start is the leading directions of the sketches or, if that holds more, of the terms. One
    sweep of higher-order orthogonal iteration then makes the modes agree on what they keep.
    """
    starts = [[basis[0].conj() @ sketch.T for basis, sketch in zip(bases, sketches, strict=True)]]
    if isinstance(terms, StackedTerms) and not terms.pairs:
        # At high order, each mode's sketch may see another term.
        starts.append(_weighted_columns(terms, bases))
    choices = [list(map(_leading, bases, start, sizes)) for start in starts]
    narrow = max(choices, key=lambda choice: frobenius(terms.project(choice)))
    for mode, basis in enumerate(bases):
        mixed = [*narrow[:mode], basis, *narrow[mode + 1 :]]
        shape = [own.shape[1] for own in mixed]
        is_affordable = math.prod(shape) * len(shape) <= _SWEEP_ENTRIES and job.fits(terms, shape)
        if sizes[mode] < basis.shape[1] and is_affordable:
            narrow[mode] = _leading(basis, unfold(terms.project(mixed)[0], mode), sizes[mode])
    return narrow


def exact_miss(terms: Terms, core_norm: float) -> float | None:
    """Return the norm of what a core misses, if inner products can tell it at a moderate cost."""
    if not isinstance(terms, StackedTerms) or terms.pairs:
        return None
    (total,), scale = terms.sums, float(terms.term_norms.sum())
    if not scale > TINY or len(total.weights) * terms.entries > _INNER_WORK:
        return None
    unit = replace(total, weights=[weight / scale for weight in total.weights])
    square = float(inner_by_terms(unit, terms).real) / scale - (core_norm / scale) ** 2
    return scale * math.sqrt(square) if square > _LEAST_SQUARE else None


def _weighted_columns(terms: StackedTerms, bases: list[Array]) -> list[Array]:
    """Return per mode the coordinates of every factor column, at the length of its term."""
    columns: list[list[Array]] = [[] for _ in bases]
    for block in terms.blocks():
        for mode, basis in enumerate(bases):
            lengths = block.scales.column_lengths[mode].ravel()
            units = basis[0].conj() @ block.rows[mode][0].T / np.where(lengths > 0, lengths, 1)
            columns[mode].append(
                units * block.scales.term_norms[0].repeat(block.cores.shape[2 + mode])
            )
    return [np.concatenate(pieces, axis=1) for pieces in columns]


def _leading(basis: Array, coordinates: Array, count: int) -> Array:
    """Return the leading directions of vectors, given as columns of coordinates in `basis`."""
    vectors, _ = left_singular(coordinates[None])
    return vectors[..., :count].mT @ basis
