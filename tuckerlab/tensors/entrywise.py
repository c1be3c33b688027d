"""Operations that move, pick, scale or convert entries. They pass through a product to its leaves.

None of them rounds or forms anything, and each returns an expression of the same structure.
"""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, DType
from .._support.indexing import along_one_mode, as_floats
from .._support.memory import require_memory
from ..kernels.multilinear import frobenius, norms, unfold
from ..kernels.scaling import balanced, split
from .tree import (
    Leaf,
    Pair,
    TuckerProduct,
    TuckerSum,
    arrays_of,
    multiply,
    terms_of,
    weighted_sum,
    with_arrays,
)
from .tucker import Tucker, assemble, ones, scale, widen


def map_leaves(
    x: Any,
    change: Callable[[Any], Leaf],
    dtype: DType | None = None,
    reweigh: Callable[[Any], complex] = operator.pos,
    once: bool = False,
) -> Any:
    """Apply `change` to the leaves and `reweigh` to the weights; the other nodes get `dtype`.

    What was one object stays one, so that repeats still merge and are changed only once. A change
    that multiplies by something must go to each product only `once`, through its first operand.
    """
    known: dict[Any, Any] = {}

    def visit(node: Any) -> Any:
        if node in known:
            return known[node]
        if isinstance(node, TuckerSum):
            terms, weights = terms_of(node)
            weights = list(map(reweigh, weights))
            new: Any = weighted_sum(list(map(visit, terms)), weights, dtype or node.dtype)
        elif isinstance(node, TuckerProduct):
            first, *others = node.operands
            rest = others if once else map(visit, others)
            new = multiply(visit(first), *rest, dtype=dtype or node.dtype)
        else:
            new = change(node)
        return known.setdefault(node, new)

    return visit(x)


def leaves(x: Any) -> list[Any]:
    """Return each leaf once."""
    if isinstance(x, Tucker):
        return [x]
    found: list[Leaf] = []
    map_leaves(x, lambda leaf: found.append(leaf) or leaf)  # type: ignore[func-returns-value]
    return found


def map_rows(x: Any, mode: int, change: Callable[[Array], Array]) -> Any:
    """Apply `change` to every transposed factor of one mode."""

    def change_leaf(leaf: Leaf) -> Leaf:
        cores, rows = arrays_of(leaf)
        rows[mode] = list(map(change, rows[mode]))
        return with_arrays(leaf, cores, rows)

    return map_leaves(x, change_leaf)


def like(x: Any, result: Any) -> Any:
    """Return the `result` of an operation on x as a sum, if x is one."""
    is_lost = isinstance(x, TuckerSum) and not isinstance(result, TuckerSum)
    return weighted_sum([result], [1.0], result.dtype) if is_lost else result


def bytes_of_copy(x: Any, sizes: Mapping[int, int]) -> int:
    """Return the bytes of all distinct leaves, with these new `sizes` of some modes."""
    shape, entries = [sizes.get(mode, size) for mode, size in enumerate(x.shape)], 0
    for cores, rows in map(arrays_of, leaves(x)):
        heights = [sum(map(len, matrices)) for matrices in rows]
        entries += sum(core.size for core in cores) + sum(map(operator.mul, shape, heights))
    return entries * x.dtype.itemsize


def require_copies(x: Any, sizes: Mapping[int, int], count: int = 1) -> None:
    """Refuse unless `count` copies of all leaves fit, with these new `sizes` of some modes."""
    advice = "Round the sum first, as a loop should in every step; or ask for fewer slices."
    require_memory(count * bytes_of_copy(x, sizes), "The result", advice, copies=1.5)


def transpose(x: Any, axes: Sequence[int]) -> Any:
    """Return the expression whose mode k is the given one's mode ``axes[k]``."""

    def change(leaf: Leaf) -> Leaf:
        cores, rows = arrays_of(leaf)
        return with_arrays(leaf, [own.transpose(axes) for own in cores], [rows[k] for k in axes])

    return map_leaves(x, change)


def take(x: Any, indices: Array, mode: int) -> Any:
    """Return the slices at `indices` along `mode`."""
    require_copies(x, {mode: len(indices)})

    def change(whole: Any) -> Leaf:
        part = map_rows(whole, mode, lambda matrix: matrix.take(indices, axis=1))
        if whole.origin and whole.origin.error:  # All of that error may lie in these slices.
            weights = norms(unfold(whole.core, mode))[:, None]
            before, after = (frobenius(weights * own.rows[mode]) for own in (whole, part))
            error = whole.origin.error * max(1, before / after) if after else 1.0
            part.origin = replace(whole.origin, error=error)
        return part

    return map_leaves(x, change)


def broadcast(x: Any, array: Any) -> tuple[Any, Array, int]:
    """Return x, an array that varies along one mode as a vector as long as that, and the mode."""
    values = as_floats(array, "the array")
    mode = along_one_mode(values.shape, x.shape)
    if x.shape[mode] < values.size:
        x = take(x, np.zeros(values.size, int), mode)
    return x, values.ravel() if values.size > 1 else values.repeat(x.shape[mode]), mode


def scale_along(x: Any, vector: Array, mode: int) -> Any:
    """Multiply slice i along `mode` by ``vector[i]``."""
    if isinstance(x, Tucker):
        return scale(x, vector, mode)
    require_copies(x, {})

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Tucker):
            return scale(widen(leaf), vector, mode)
        cores, rows = arrays_of(leaf)
        rows[mode] = [rows[mode][0] * vector, *rows[mode][1:]]
        return with_arrays(leaf, cores, rows)

    return map_leaves(x, change, np.promote_types(x.dtype, vector.dtype), once=True)


def cast(x: Any, dtype: DType) -> Any:
    """Return it in another type, which is complex if x is. Only a lone tensor loses digits."""
    if not isinstance(x, Tucker):
        return map_leaves(x, lambda own: own if isinstance(own, Pair) else widen(own, dtype), dtype)
    if np.promote_types(x.dtype, dtype) == dtype:
        return widen(x, dtype)
    core, rows, exponent = balanced(x.core, x.rows)
    if not np.finfo(dtype).minexp < exponent + split(core)[1] <= np.finfo(dtype).maxexp:
        raise ValueError(f"the tensor's norm is beyond the range of {dtype}; rescale it")
    return assemble(core, rows, exponent, dtype, x.origin)


def conjugate(x: Any) -> Any:
    """Return the complex conjugate."""

    def change(leaf: Leaf) -> Leaf:
        if leaf.dtype.kind != "c":
            return leaf
        cores, rows = arrays_of(leaf)
        return with_arrays(leaf, [*map(np.conj, cores)], [[*map(np.conj, own)] for own in rows])

    return map_leaves(x, change, reweigh=lambda w: w.conjugate()) if x.dtype.kind == "c" else x


def real_and_imaginary(x: Any) -> list[Any]:
    """Return both parts, as expressions in real numbers."""
    real = np.finfo(x.dtype).dtype
    known: dict[Any, list[tuple[Any, complex]]] = {}

    def combine(pieces: list[tuple[Any, complex]]) -> list[tuple[Any, complex]]:
        """Add up real expressions with complex weights, to one of weight 1 and one of weight i."""
        parts: list[tuple[Any, complex]] = []
        for unit in 1, 1j:
            nodes = [piece for piece, w in pieces if (w / unit).real]
            weights = [(w / unit).real for _, w in pieces if (w / unit).real]
            if nodes:
                part = nodes[0] if weights == [1] else weighted_sum(nodes, weights, real)
                parts.append((part, unit))
        return parts

    def visit(node: Any) -> list[tuple[Any, complex]]:
        if node in known:
            return known[node]
        if isinstance(node, Pair) or (isinstance(node, Tucker) and node.dtype.kind == "c"):
            return known.setdefault(node, _split_leaf(node))
        if node.dtype.kind != "c":
            return [(node, 1)]
        if isinstance(node, TuckerSum):
            pieces = [(p, w * u) for term, w in zip(*terms_of(node)) for p, u in visit(term)]
        else:
            choices = [zip(*own) for own in itertools.product(*map(visit, node.operands))]
            pieces = [(multiply(*own, dtype=real), complex(np.prod(u))) for own, u in choices]
        return known.setdefault(node, combine(pieces))

    parts = {unit: piece for piece, unit in visit(x)}
    zero = 0 * ones(x.shape, real)
    return [like(x, cast(parts.get(unit, zero), real)) for unit in (1, 1j)]


def _split_leaf(leaf: Leaf) -> list[tuple[Leaf, complex]]:
    """A factor ``A + iB`` is ``[A, B]`` times ``[I; iI]``, and its core takes up the latter."""
    cores, rows = arrays_of(leaf)
    for mode, matrices in enumerate(rows):
        rows[mode] = real = [matrix.real for matrix in matrices]
        for side, matrix in enumerate(matrices):
            if matrix.imag.any():
                advice = "Use (x + x.conj()) / 2 instead."
                require_memory(2 * cores[side].nbytes, "The core of a real part", advice, copies=3)
                cores[side] = np.concatenate([cores[side], 1j * cores[side]], axis=mode)
                real[side] = np.concatenate([matrix.real, matrix.imag])
    choices = itertools.product(*[[(core.real, 1), (core.imag, 1j)] for core in cores])
    pieces = [zip(*choice) for choice in choices]
    return [(with_arrays(leaf, own, rows), complex(np.prod(units))) for own, units in pieces]
