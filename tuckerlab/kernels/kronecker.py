"""Contractions of the Kronecker product of two cores, G ⊗ H, which never form it.

A vector that meets mode k of G ⊗ H is a matrix between mode k of G and mode k of H. So
`matrices[k]` here is a stack of shape (vectors, r_k of G, r_k of H). With all ranks r, each
vector costs about r^(N+1) operations, where G ⊗ H has r^(2N) entries.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from .multilinear import CHUNK

_CACHED = 2**16  # A work array of this many entries stays in the processor's cache.
_WORK_ARRAYS = 6  # A contraction holds this many partly contracted cores at a time.


def largest_partial(cores: Sequence[Array]) -> int:
    """Return the most entries that a core has on its way from one's ranks to the other's."""
    return math.prod(map(max, cores[0].shape, cores[1].shape))


def require_work_space(
    cores: Sequence[Array], vectors: int, max_bytes: float | None = None
) -> None:
    """Refuse two cores that cannot be contracted with so many `vectors` a mode."""
    left, right = (core.shape for core in cores)
    entries = _WORK_ARRAYS * largest_partial(cores) + 2 * vectors * int(np.dot(left, right))
    what, advice = f"Work on a product of ranks {left} and {right}", "Round its operands first."
    require_memory(entries * np.result_type(*cores).itemsize, what, advice, max_bytes)


def kron_dots(cores: Sequence[Array], matrices: Sequence[Array]) -> Array:
    """Contract all modes with the i-th matrix of each stack, for every i."""
    step, results = _vectors_at_once(cores), []
    for at in range(0, len(matrices[0]), step):
        partial = cores[0][None]
        for stack in matrices:
            partial = _forward(partial, stack[at : at + step])
        results.append(partial.reshape(len(partial), -1) @ cores[1].ravel())
    return np.concatenate(results)


def kron_mttkrp(cores: Sequence[Array], matrices: Sequence[Array]) -> list[Array]:
    """Per mode, do as `kron_dots` with all other modes. The results are shaped as `matrices`.

    The modes before it are applied to G and those after it to H, so all modes share the work.
    """
    left, right = cores
    results = [np.empty(stack.shape, np.result_type(left, right, *matrices)) for stack in matrices]
    step = _vectors_at_once(cores)
    for at in range(0, len(matrices[0]), step):
        some = [stack[at : at + step] for stack in matrices]
        lefts = [left[None]]
        for stack in some[:-1]:
            lefts.append(_forward(lefts[-1], stack))
        partial = right[None]
        for mode in reversed(range(len(some))):
            ours = lefts[mode].reshape(len(lefts[mode]), left.shape[mode], -1)
            theirs = partial.reshape(len(partial), -1, right.shape[mode])
            results[mode][at : at + step] = ours @ theirs
            if mode:
                partial = some[mode] @ theirs.mT  # This moves its last mode to the front.
    return results


def _vectors_at_once(cores: Sequence[Array]) -> int:
    return max(1, _CACHED // largest_partial(cores))


def _forward(partial: Array, stack: Array) -> Array:
    """Apply each matrix to the first mode of its tensor, and move that mode to the back."""
    return partial.reshape(len(partial), stack.shape[1], -1).mT @ stack


def add_kron_ttm(out: Array, cores: Sequence[Array], matrices: Sequence[Array]) -> None:
    """Add G ⊗ H, contracted with every choice of one matrix per mode, to `out`.

    The modes before the middle one go to G and those after it to H, and one product joins them.
    """
    (left, right), middle = cores, len(matrices) // 2
    sides = range(middle), range(middle + 1, len(matrices))
    for side in sides:
        count = math.prod(len(matrices[mode]) for mode in side)
        if count > 1 and count * largest_partial(cores) > 2 * CHUNK:
            mode = max(side, key=lambda k: len(matrices[k]))
            half = len(matrices[mode]) // 2
            for part in slice(half), slice(half, None):
                halved = [*matrices[:mode], matrices[mode][part], *matrices[mode + 1 :]]
                add_kron_ttm(out[(slice(None),) * mode + (part,)], cores, halved)
            return

    rank, other_rank = left.shape[middle], right.shape[middle]
    ours, theirs = left[None], right[None]
    for mode in sides[0]:
        ours = _apply(ours, matrices[mode], mode)
    for mode in sides[1]:
        theirs = _apply(theirs, matrices[mode].mT, mode)
    before, after = len(ours), len(theirs)
    ours = np.moveaxis(ours, 1 + middle, 1).reshape(before * rank, -1)
    theirs = np.moveaxis(theirs, 1 + middle, 0).reshape(other_rank * after, -1)

    centre = matrices[middle].reshape(len(matrices[middle]), -1)
    step = max(1, CHUNK // 4 // (rank * other_rank * after))
    addend = np.empty((before, len(centre), after), out.dtype)
    for at in range(0, before, step):
        joined = ours[at * rank : (at + step) * rank] @ theirs.T
        addend[at : at + step] = centre @ joined.reshape(-1, rank * other_rank, after)
    out += addend.reshape(out.shape)


def _apply(tensors: Array, stack: Array, mode: int) -> Array:
    """Apply every matrix to one mode of every tensor: (tensors · matrices, modes...)."""
    product = np.tensordot(tensors, stack, (1 + mode, 1))
    product = np.moveaxis(product, (-2, -1), (1, 2 + mode))
    return product.reshape(-1, *product.shape[2:])
