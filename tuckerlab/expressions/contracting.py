"""Linear maps along modes: matrices and vectors. These do not pass through a product."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import numeric_array
from .._resources import require_memory
from ..kernels.multilinear import CHUNK, Array, khatri_rao, ttm
from ..summation.terms import Term, equilibrated, term_from_rows
from .expanding import expand
from .flat import Flat, as_pair, entries_to_form, partly_formed
from .mapping import Parts, leaf_of, parts_of
from .nodes import Expression, Leaf, in_double
from .number_types import stored
from .pairs import ROUND_FIRST, PairBlock, require_work_space
from .rounding import expand_to_roundoff

_FORMED = 2**15  # entries of a product that is formed, so that the compiled kernel can round it
_LARGEST_CORE = 4 * CHUNK  # entries, of a contracted product that becomes one term
_FACTOR_COPIES = 4  # of a product's factor, while a matrix is applied to it

FactorMap = Callable[[Array], Any]


def with_factors_mapped(
    expression: Expression, rows: Sequence[Mapping[int, FactorMap]]
) -> Expression:
    """Apply a sum of Kronecker products, exactly: each of `rows` maps the factors of some modes."""
    terms, weights = _leaves(expression)
    images = [_image(leaf, maps) for leaf in terms for maps in rows]
    return Expression(images, weights if len(rows) == 1 else weights.repeat(len(rows)))


def _leaves(expression: Expression) -> Expression:
    """Return the same sum in terms and pairs, exactly; what a matrix can be applied to."""
    if expression.is_plain:
        return expression
    flat = partly_formed(expand(expression), lambda item: entries_to_form(item) <= _FORMED)
    nodes = [
        _narrowed(item, flat.dtype) if isinstance(item, Term) else as_pair(item, flat.dtype)
        for item in flat.items
    ]
    return Expression(nodes, _weights(flat, list(flat.items.values())))


def _image(leaf: Leaf, maps: Mapping[int, FactorMap]) -> Leaf:
    if isinstance(leaf, Term):
        rows, dtype = list(leaf.rows), leaf.dtype
        for mode, image_of in maps.items():
            rows[mode] = _mapped_rows(rows[mode], image_of, mode)
            dtype = np.promote_types(dtype, rows[mode].dtype)
        return term_from_rows(leaf.core.astype(dtype, copy=False), rows)
    parts = parts_of(leaf)
    for mode, image_of in maps.items():
        needed = leaf.ranks[mode] * leaf.shape[mode] * in_double(leaf.dtype).itemsize
        require_memory(needed, "The factor of a product", ROUND_FIRST, copies=_FACTOR_COPIES)
        image = _mapped_rows(khatri_rao(leaf.rows[mode]).astype(leaf.dtype), image_of, mode)
        parts = parts._replace(dtype=np.promote_types(parts.dtype, image.dtype))
        parts = parts.with_rows(mode, [image.astype(in_double(image.dtype), "C")])
    return leaf_of(parts)


def _mapped_rows(rows: Array, image_of: FactorMap, mode: int) -> Array:
    image = numeric_array(image_of(rows.T), f"the factor of mode {mode}")
    if image.ndim != 2 or image.shape[1] != len(rows) or not image.size:
        raise ValueError(f"the matrix of mode {mode} gave a factor of shape {image.shape}")
    return image.T


def contracted(expression: Expression, vectors: Mapping[int, Array]) -> Expression:
    """Contract some modes, but not all, with their vectors."""
    dtype = np.result_type(expression.dtype, *vectors.values())
    if expression.is_plain:
        terms = [_contracted_term(term, vectors, dtype) for term in expression.terms]
        return Expression(terms, expression.weights)
    flat = expand_to_roundoff(expression)
    nodes: list[Leaf] = []
    weights: list[complex] = []
    for item, weight in flat.items.items():
        if isinstance(item, Term):
            own: list[Any] = [_contracted_term(item, vectors, dtype)]
        else:
            block = PairBlock(as_pair(item, dtype), weight)
            own, weight = _contracted_pair(block, vectors, dtype), block.weight
        nodes += own
        weights += [weight] * len(own)
    return Expression(nodes, _weights(flat, weights))


def _weights(flat: Flat, numbers: list[complex]) -> Array:
    """The weights are complex if the sum is, as its complex terms may have cancelled."""
    return np.array(numbers, in_double(flat.dtype))


def _narrowed(term: Term, dtype: np.dtype[Any]) -> Term:
    """Return a term in the precision of `dtype`, and complex only if it was."""
    return stored(term, dtype if term.dtype.kind == "c" else np.finfo(dtype).dtype)


def _contracted_term(term: Term, vectors: Mapping[int, Array], dtype: np.dtype[Any]) -> Term:
    (core,), stacks = equilibrated(term)
    with np.errstate(all="ignore"):
        for mode in sorted(vectors, reverse=True):
            core = np.tensordot(core, stacks[mode][0] @ vectors[mode], (mode, 0))
    rows = [stack[0] for mode, stack in enumerate(stacks) if mode not in vectors]
    core = numeric_array(core, "the contracted core, which has overflowed,")
    return stored(term_from_rows(core.astype(in_double(dtype)), rows), dtype)


def _contracted_pair(
    block: PairBlock, vectors: Mapping[int, Array], dtype: np.dtype[Any]
) -> list[Leaf]:
    """The contracted modes now link the two cores: each index of the link is a product.

    They are added up into one core, unless that is far larger than they are.
    """
    require_work_space(block.pair, 1)
    left, right = block.pair.cores
    for mode, vector in vectors.items():
        left = ttm(left, block.times(mode, vector[None])[0].T, mode)
    kept = [mode for mode in range(left.ndim) if mode not in vectors]
    lefts, rights = (_by_link(core, kept, list(vectors)) for core in (left, right))
    rows = tuple([block.pair.rows[mode] for mode in kept])
    ranks = [block.pair.ranks[mode] for mode in kept]
    if math.prod(ranks) > _LARGEST_CORE:
        return [leaf_of(Parts(cores, rows, dtype)) for cores in zip(lefts, rights)]
    needed = sum(block.pair.shape[k] * block.pair.ranks[k] for k in kept) * left.itemsize
    require_memory(needed, "The factors of a product", ROUND_FIRST, copies=2)
    interleaved = [axis for k in range(len(kept)) for axis in (k, len(kept) + k)]
    core = np.tensordot(lefts, rights, (0, 0)).transpose(interleaved).reshape(ranks)
    term = term_from_rows(core.astype(in_double(dtype)), list(map(khatri_rao, rows)))
    return [stored(term, dtype)]


def _by_link(core: Array, kept: list[int], linked: list[int]) -> Array:
    return core.transpose([*linked, *kept]).reshape(-1, *[core.shape[mode] for mode in kept])
