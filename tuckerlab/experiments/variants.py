"""Variants of the library's methods, which experiments time to show where a gain comes from.

``"literal"``
    The baseline as `tuckerlab.paper` has it, which unlike ``"lazy"`` forms the dense block core.
``"krp full QR"``
    The library's `krp`, but keeping every column of its QR, as Algorithm 5 does.
``"kron core SVD"`` and ``"krp core SVD"``
    ``"kron"`` and ``"krp full QR"`` with the rank estimate `ranks_by_core_svd`.
``"auto uncompiled"`` and ``"direct uncompiled"``
    These methods without compiled code, which the paper's methods do not have either.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import SumInfo, Tucker, TuckerSum, paper, round_sum
from .._support import Array
from .._support.memory import require_memory
from ..summation.deterministic import direct_sum
from ..summation.dispatch import auto_sum
from ..summation.options import Job, Variant, check_method
from ..summation.sketching import kron_sum, krp_sum
from ..summation.stacked import StackedTerms
from ..summation.terms import Flat
from ..tensors.tucker import with_info

LITERAL = "literal"
_COPIES_IN_AN_SVD = 5


def variant(name: str) -> Any:
    """Return what to pass as `method`: a `Variant`, or the name of one of our methods."""
    return _BY_NAME[name] if name in _BY_NAME else check_method(name)


def round_by(name: str, terms: Sequence[Tucker], **options: Any) -> Tucker:
    """Call `round_sum` with a method or a variant."""
    if name == LITERAL:
        return literal_sum(TuckerSum(terms), options.get("tol", 1e-6), options.get("max_bytes"))
    return round_sum(terms, method=variant(name), **options)


def literal_sum(total: TuckerSum, tol: float, max_bytes: float | None = None) -> Tucker:
    """Round a real sum by way of a dense block core, or refuse if that cannot fit."""
    # Beside the block core, the peak is at the first products with R, or else in the first SVD.
    sizes = list(map(min, total.shape, total.ranks))
    block = math.prod(total.ranks)
    first_product = block // total.ranks[0] * sizes[0]
    entries = block + max(2 * first_product, _COPIES_IN_AN_SVD * math.prod(sizes))
    advice = 'Use "lazy", which forms no block core.'
    require_memory(8 * entries, 'The variant "literal"', advice, max_bytes)
    return Tucker(*paper.lazy_sum(weighted_pairs(total), tol))


def weighted_pairs(total: TuckerSum) -> list[paper.Tensor]:
    """Return the terms as `tuckerlab.paper` takes them, with the weights in their cores."""
    if total.dtype.kind == "c":
        raise ValueError('this variant takes real terms only; use "lazy", "kron" or "krp"')
    return [
        (weight * term.core, term.factors)
        for weight, term in zip(total.weights, total.terms, strict=True)
    ]


def ranks_by_core_svd(terms: StackedTerms, job: Job) -> Array:
    """Estimate each sum's ranks as Algorithm 3 does, but weigh every direction of a factor apart.

    Algorithm 3 multiplies a term's factor by the norm of its core. Here it is multiplied by L Σ,
    from the SVD of the core's unfolding, so a direction that the core hardly uses counts little.
    The paper does not print this estimate. A public port of its code uses it in GMRES.
    """
    order, ranks = len(terms.shape), []
    for total in terms.sums:
        pairs = weighted_pairs(_public(total))
        for mode in range(order):
            stacked = np.hstack([U[mode] @ _left_factor(G, mode) for G, U in pairs])
            gram = stacked.T @ stacked if stacked.shape[1] <= len(stacked) else stacked @ stacked.T
            squares = np.maximum(np.linalg.eigvalsh(gram)[::-1], 0)
            ranks.append(paper.least_rank(squares, job.options.tol**2 / order * squares.sum()))
    return np.reshape(ranks, (-1, order))


def _left_factor(core: Array, mode: int) -> Array:
    """Return L Σ of an unfolding. Its Gram matrix will do, since the estimate squares Σ anyway."""
    unfolding = paper.unfold(core, mode)
    squares, vectors = np.linalg.eigh(unfolding @ unfolding.T)
    return np.asarray(vectors * np.sqrt(np.maximum(squares, 0)))


def _literal_in_a_solver(terms: StackedTerms, job: Job) -> list[Tucker]:
    options = job.options
    rounded = [literal_sum(_public(total), options.tol, options.max_bytes) for total in terms.sums]
    return [with_info(z, SumInfo("lazy", None, (), {})) for z in rounded]


def _public(flat: Flat) -> TuckerSum:
    return TuckerSum([x for (x,) in flat.monomials], flat.weights)


# A variant never runs compiled.
_BY_NAME = {
    LITERAL: Variant(_literal_in_a_solver),
    "krp full QR": Variant(krp_sum, full_qr=True),
    "krp core SVD": Variant(krp_sum, estimate=ranks_by_core_svd, full_qr=True),
    "kron core SVD": Variant(kron_sum, estimate=ranks_by_core_svd),
    "auto uncompiled": Variant(auto_sum),
    "direct uncompiled": Variant(direct_sum),
}
VARIANTS = tuple(_BY_NAME)
