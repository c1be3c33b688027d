"""The rivals of the benchmarks: other libraries, and plain NumPy.

Each adapter takes the terms, the tolerance and the ranks of our own result. It converts the terms,
untimed, and returns the call to time and a function that turns its result back into a `Tucker`.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import Tucker, TuckerSum, paper
from .._support import Array
from .._support.memory import require_memory

Adapter = tuple[Callable[[], Any], Callable[[Any], Tucker]]
Combine = Callable[[Any, Any], Any]
Peer = Callable[[Sequence[Tucker], float, Sequence[int]], Adapter]

_COPIES = 6  # of a rival's largest array: our allowance for its work space


def _to_train(core: Array) -> list[Array]:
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


def require_room(entries: int) -> None:
    """Refuse a rival whose largest array has this many entries, unless it can work on that."""
    require_memory(8 * entries, "This library's sum", "", copies=_COPIES)


def adapt_t3toolbox(
    terms: Sequence[Tucker], tol: float, ranks: Sequence[int], combine: Combine = operator.add
) -> Adapter:
    """Add the terms in T3Toolbox, or `combine` them otherwise, and round by `t3svd`."""
    from t3toolbox import TuckerTensorTrain

    require_room(max(functools.reduce(combine, terms).ranks) ** 3)
    theirs = [
        TuckerTensorTrain(tuple(f.T for f in x.factors), tuple(_to_train(x.core))) for x in terms
    ]
    per_step = tol / math.sqrt(2 * len(ranks) - 1)
    return (
        lambda: functools.reduce(combine, theirs).t3svd(rtol=per_step)[0],
        lambda z: _from_train(z.data[1], [f.T for f in z.data[0]]),
    )


def adapt_tntorch(
    terms: Sequence[Tucker], tol: float, ranks: Sequence[int], tree: bool = False,
    combine: Combine = operator.add,
) -> Adapter:  # fmt: skip
    """Add the terms in tntorch, or `combine` them otherwise, and round once or as a `tree`."""
    import tntorch as tn
    import torch

    if not tree:
        require_room(max(functools.reduce(combine, terms).ranks) ** 3)
    theirs = [
        tn.Tensor(list(map(torch.tensor, _to_train(x.core))), Us=list(map(torch.tensor, x.factors)))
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


def adapt_pyttb(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    """Form the dense sum in pyttb, and take its HOSVD."""
    import pyttb

    require_room(math.prod(terms[0].shape))
    theirs: list[Any] = [
        pyttb.ttensor(pyttb.tensor(x.core), list(map(np.asfortranarray, x.factors))) for x in terms
    ]
    return (
        lambda: pyttb.hosvd(pyttb.sumtensor(theirs, copy=False).full(), tol, verbosity=0),
        lambda z: Tucker(z.core.data, z.factor_matrices),
    )


def adapt_tensorly(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    """Decompose the dense sum in TensorLy. It takes no tolerance, so it is told our ranks."""
    import tensorly
    from tensorly.decomposition import tucker

    require_room(math.prod(terms[0].shape))
    theirs = [(x.core, list(x.factors)) for x in terms]
    return (
        lambda: tucker(sum(map(tensorly.tucker_to_tensor, theirs)), list(ranks), n_iter_max=1),
        lambda z: Tucker(*z),
    )


def adapt_textbook(terms: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> Adapter:
    """Run Algorithms 1 and 2 in plain NumPy, with a dense block core."""
    require_room(math.prod(TuckerSum(terms).ranks))
    theirs = [(x.core, x.factors) for x in terms]
    return lambda: paper.lazy_sum(theirs, tol), lambda z: Tucker(*z)


PEERS: dict[str, Peer] = {
    "textbook": adapt_textbook,
    "t3toolbox": adapt_t3toolbox,
    "tntorch": adapt_tntorch,
    "tntorch tree": functools.partial(adapt_tntorch, tree=True),
    "pyttb": adapt_pyttb,
    "tensorly": adapt_tensorly,
}


def installed_peers() -> list[str]:
    """Return the names in `PEERS` whose library is installed."""
    return [name for name in PEERS if name == "textbook" or find_spec(name.split()[0])]
