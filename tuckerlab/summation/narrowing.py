"""Cut bases down before the core is formed, where `max_rank` would discard most of that core.

A core is exponential in the order, so a few spare vectors a mode can outgrow any memory.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..kernels.bases import left_singular
from ..kernels.multilinear import Array, unfold
from .job import Job, Terms

_QUICK_CORE = 2**20  # entries that take no time to form and truncate


def narrow_sizes(terms: Terms, sizes: Sequence[int], limits: Sequence[int], job: Job) -> list[int]:
    """Lower `sizes` towards `limits`, evenly, until the core is small and fits."""
    narrow = list(sizes)
    while math.prod(narrow) > _QUICK_CORE or not job.fits(terms, narrow):
        mode = max(range(len(narrow)), key=lambda k: narrow[k] / limits[k])
        if narrow[mode] <= limits[mode]:
            break
        narrow[mode] -= 1
    return narrow


def narrowed(
    terms: Terms, bases: list[Array], sketches: list[Array], sizes: list[int], job: Job
) -> list[Array]:
    """Return bases of these `sizes` within `bases`, which hold as much of the sum as they can.

    The sketches' leading directions are a start. One sweep of higher-order orthogonal iteration
    then makes the modes agree on which part of the sum they keep.
    """
    narrow = [
        _leading(basis, basis[0].conj() @ sketch.T, size)
        for basis, sketch, size in zip(bases, sketches, sizes, strict=True)
    ]
    for mode, basis in enumerate(bases):
        mixed = [*narrow[:mode], basis, *narrow[mode + 1 :]]
        if sizes[mode] < basis.shape[1] and job.fits(terms, [own.shape[1] for own in mixed]):
            narrow[mode] = _leading(basis, unfold(terms.project(mixed)[0], mode), sizes[mode])
    return narrow


def _leading(basis: Array, coordinates: Array, count: int) -> Array:
    """Return the leading directions of vectors, given as columns of coordinates in `basis`."""
    vectors, _ = left_singular(coordinates[None])
    return vectors[..., :count].mT @ basis
