"""Other ways to add or multiply, and round, Tucker tensors, for the benchmark.

Each adapter converts the terms, untimed, and returns the call to time and a function that turns
its result back into a `Tucker`.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..tucker import Tucker, TuckerSum
from . import textbook

Adapter = tuple[Callable[[], Any], Callable[[Any], Tucker]]
Combine = Callable[[Any, Any], Any]
Peer = Callable[[Sequence[Tucker], float, Sequence[int]], Adapter]


def _train(core: Array) -> list[Array]:
    """Write a core exactly as a tensor train: identities on both sides of its middle mode."""
    ranks, middle = core.shape, core.ndim // 2
    cars = []
    for mode, rank in enumerate(ranks):
        left, right = math.prod(ranks[:mode]), math.prod(ranks[mode + 1 :])
        if mode == middle:
            cars.append(core.reshape(left, rank, right).copy())
        elif mode < middle:
            cars.append(np.eye(left * rank).reshape(left, rank, -1))
        else:
            cars.append(np.eye(rank * right).reshape(-1, rank, right))
    return cars


def _from_train(cars: Sequence[Any], factors: Sequence[Any]) -> Tucker:
    core = functools.reduce(lambda a, b: np.tensordot(a, b, 1), map(np.asarray, cars))
    return Tucker(core[0, ..., 0], map(np.asarray, factors))


def _require(entries: int, copies: int) -> None:
    require_memory(8 * entries, "This library's sum", "", copies=copies)


def _t3toolbox(
    terms: Sequence[Tucker], tol: float, ranks: Sequence[int], combine: Combine = operator.add
) -> Adapter:
    from t3toolbox import TuckerTensorTrain

    _require(max(functools.reduce(combine, terms).ranks) ** 3, 6)
    theirs = [
        TuckerTensorTrain(tuple(f.T for f in x.factors), tuple(_train(x.core))) for x in terms
    ]
    per_step = tol / math.sqrt(2 * len(ranks) - 1)
    return (
        lambda: functools.reduce(combine, theirs).t3svd(rtol=per_step)[0],
        lambda z: _from_train(z.data[1], [f.T for f in z.data[0]]),
    )


def _tntorch(
    terms: Sequence[Tucker], tol: float, ranks: Sequence[int], tree: bool = False,
    combine: Combine = operator.add,
) -> Adapter:  # fmt: skip
    import tntorch as tn
    import torch

    if not tree:
        _require(max(functools.reduce(combine, terms).ranks) ** 3, 6)
    theirs = [
        tn.Tensor(list(map(torch.tensor, _train(x.core))), Us=list(map(torch.tensor, x.factors)))
        for x in terms
    ]

    def run() -> Any:
        before = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            if tree:  # rounds pairs, level by level; the levels' errors add in squares
                levels = max(1, math.ceil(math.log2(len(theirs))))
                return tn.reduce(theirs, operator.add, eps=tol / math.sqrt(levels))
            return tn.round_tucker(functools.reduce(combine, theirs), eps=tol)
        finally:
            torch.set_default_dtype(before)

    return run, lambda z: _from_train(z.cores, z.Us)


def _pyttb(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    import pyttb

    _require(math.prod(terms[0].shape), 6)
    theirs: list[Any] = [
        pyttb.ttensor(pyttb.tensor(x.core), list(map(np.asfortranarray, x.factors))) for x in terms
    ]
    return (
        lambda: pyttb.hosvd(pyttb.sumtensor(theirs, copy=False).full(), tol, verbosity=0),
        lambda z: Tucker(z.core.data, z.factor_matrices),
    )


def _tensorly(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    """TensorLy takes ranks and not a tolerance, so it is given ours for free."""
    import tensorly
    from tensorly.decomposition import tucker

    _require(math.prod(terms[0].shape), 6)
    theirs = [(x.core, list(x.factors)) for x in terms]
    return (
        lambda: tucker(sum(map(tensorly.tucker_to_tensor, theirs)), list(ranks), n_iter_max=1),
        lambda z: Tucker(*z),
    )


def _textbook(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    _require(math.prod(TuckerSum(terms).ranks), 6)
    theirs = [(x.core, x.factors) for x in terms]
    return lambda: textbook.round_sum(theirs, tol), lambda z: Tucker(*z)


def _textbook_product(operands: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    x, y = operands
    _require(math.prod((x * y).ranks), 6)
    theirs = (x.core, x.factors), (y.core, y.factors)
    return lambda: textbook.rounded(textbook.product(*theirs), tol), lambda z: Tucker(*z)


# These multiply two tensors. The other libraries can do that only with dense arrays.
PRODUCT_PEERS: dict[str, Peer] = {
    "textbook": _textbook_product,
    "t3toolbox": functools.partial(_t3toolbox, combine=operator.mul),
    "tntorch": functools.partial(_tntorch, combine=operator.mul),
}

PEERS: dict[str, Peer] = {
    "textbook": _textbook,
    "t3toolbox": _t3toolbox,
    "tntorch": _tntorch,
    "tntorch tree": functools.partial(_tntorch, tree=True),
    "pyttb": _pyttb,
    "tensorly": _tensorly,
}


def installed_peers() -> list[str]:
    """Return the names in `PEERS` whose library is installed."""
    return [name for name in PEERS if name == "textbook" or find_spec(name.split()[0])]
