"""Algorithms 1 to 6 of the paper, as printed and in its order, in plain NumPy.

The paper is Smith et al., "Efficient Sketching-Based Summation of Tucker Tensors" (2026),
arXiv:2603.13532. This file is meant to be read beside it, and uses nothing else of tuckerlab. The
experiments time its `lazy_sum` as the variant "literal", and the tests hold the library against it.
It takes real numbers only, and checks no argument; for work of your own, use `tuckerlab.round_sum`.

A Tucker tensor is a pair ``(G, U)`` of a core and a list of N factors. Modes, terms and iterations
count from 0. A comment that starts with "Slip" marks an error in the print, one with "Open" a
choice that the print leaves to us, and one with "Departure" a step that we take in another way.

Examples
--------
Six terms of rank 1, whose factors lie in a plane, have a sum of ranks (2, 2, 2):

>>> rng = np.random.default_rng(0)
>>> plane = rng.standard_normal((30, 2))
>>> terms = [(np.ones((1, 1, 1)), list(plane @ rng.standard_normal((3, 2, 1)))) for _ in range(6)]
>>> exact = formal_sum(terms)
>>> exact[0].shape
(6, 6, 6)
>>> for C in lazy_sum(terms, 1e-6), kron_sum(terms, 1e-6, 2, rng), krp_sum(terms, 1e-6, 2, rng):
...     print(C[0].shape, norm(tucker_axby(1, C, -1, exact)) < 1e-12 * norm(exact))
(2, 2, 2) True
(2, 2, 2) True
(2, 2, 2) True
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Tensor = tuple[Array, Sequence[Array]]  # the core G, and the factors U

# Algorithm 6 takes a vector for zero if orthogonalisation has shrunk it by this factor.
BREAKDOWN = 1e-14


# Notation -----------------------------------------------------------------------------------------


def unfold(G: Array, n: int) -> Array:
    """Return the unfolding G_(n), whose columns are the fibres of `G` along mode `n`.

    >>> unfold(np.arange(8).reshape(2, 2, 2), 1)
    array([[0, 1, 4, 5],
           [2, 3, 6, 7]])
    """
    # Departure: along a row the last mode runs fastest, as NumPy stores it, and in the paper the
    # first. That only permutes the columns, and so reverses the Khatri-Rao product of Algorithm 5.
    before, size = math.prod(G.shape[:n]), G.shape[n]
    return G.reshape(before, size, -1).swapaxes(0, 1).reshape(size, -1)


def ttm(G: Array, M: Array, n: int) -> Array:
    """Return G ×_n M, the tensor whose unfolding along mode `n` is ``M @ unfold(G, n)``.

    >>> ttm(np.ones((2, 3, 4)), np.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    before, size, after = G.shape[:n], G.shape[n], G.shape[n + 1 :]
    # Both products read G where it lies. Unfolding it would copy it, and it can take gigabytes.
    product = M @ G.reshape(math.prod(before), size, -1) if after else G.reshape(-1, size) @ M.T
    return product.reshape(*before, -1, *after)


def khatri_rao(A: Array, B: Array) -> Array:
    """Return A ⊙ B, whose column j is the Kronecker product of the columns j of `A` and `B`.

    >>> khatri_rao(np.array([[1], [2]]), np.array([[3], [4]])).ravel()
    array([3, 4, 6, 8])
    """
    return (A[:, None, :] * B[None, :, :]).reshape(-1, A.shape[1])


def least_rank(squares: Array, theta: float) -> int:
    """Return the least r ≥ 1 with ``sum(squares[r:]) <= theta``; `squares` must be descending.

    >>> least_rank(np.array([100, 16, 9]), 25), least_rank(np.array([100, 16, 9]), 24)
    (1, 2)
    """
    tails = squares[::-1].cumsum()
    return max(1, int(np.count_nonzero(tails > theta)))


def scale(alpha: float, X: Tensor) -> Tensor:
    """Return αX, with the weight in its core."""
    G, U = X
    return alpha * G, U


def inner(X: Tensor, Y: Tensor) -> float:
    """Return ⟨X, Y⟩ = ⟨G_X, G_Y ×_1 U_1ᵀV_1 ... ×_N U_NᵀV_N⟩."""
    (G_X, U), (G_Y, V) = X, Y
    for U_n, V_n in zip(U, V):
        # Multiply along the first mode, and put it last. After N steps the modes are in order.
        G_Y = G_Y.reshape(V_n.shape[1], -1).T @ (V_n.T @ U_n)
    return float(np.vdot(G_X, G_Y))


def norm(X: Tensor) -> float:
    """Return ‖X‖_F, which is the norm of the core once QR has made the factors orthonormal.

    The root of ⟨X, X⟩ would lose half of the digits if X is a small difference.
    """
    G, U = X
    for U_n in U:
        R: Any = np.linalg.qr(U_n, mode="r")
        G = G.reshape(U_n.shape[1], -1).T @ R.T  # multiply along the first mode, and put it last
    return float(np.linalg.norm(G))


# Algorithm 1: TuckerAxby --------------------------------------------------------------------------


def tucker_axby(alpha: float, X: Tensor, beta: float, Y: Tensor) -> Tensor:
    """Algorithm 1: return αX + βY exactly, with ranks that are the sums of theirs.

    >>> X = np.ones((1, 1)), [np.ones((3, 1)), np.ones((4, 1))]
    >>> tucker_axby(2, X, -5, X)[0]
    array([[ 2.,  0.],
           [ 0., -5.]])
    """
    (G_X, U), (G_Y, V) = X, Y
    G_X = alpha * G_X
    G_Y = beta * G_Y
    N = G_X.ndim
    W = [np.hstack([U[n], V[n]]) for n in range(N)]
    s_X, s_Y = G_X.shape, G_Y.shape
    # Departure: the paper keeps G_Z sparse until Algorithm 2 fills it in. Ours is dense at once.
    G_Z = np.zeros(np.add(s_X, s_Y))
    I_X = tuple(slice(0, s_X[n]) for n in range(N))
    I_Y = tuple(slice(s_X[n], s_X[n] + s_Y[n]) for n in range(N))
    G_Z[I_X] = G_X
    G_Z[I_Y] = G_Y
    return G_Z, W


def formal_sum(terms: Sequence[Tensor]) -> Tensor:
    """Return what Algorithm 1 gives when it adds all `terms` in turn, with weights of 1.

    Calling `tucker_axby` for each term would copy the growing dense core every time, which the
    paper's sparse core is spared. So this writes each block once.
    """
    cores, factors = zip(*terms)
    W = [np.concatenate(U_n, axis=1) for U_n in zip(*factors)]
    G_Z = np.zeros([W_n.shape[1] for W_n in W])
    start = [0] * G_Z.ndim
    for G in cores:
        stop = [at + size for at, size in zip(start, G.shape)]
        G_Z[tuple(map(slice, start, stop))] = G
        start = stop
    return G_Z, W


# Algorithm 2: TuckerRounding ----------------------------------------------------------------------


def tucker_rounding(X: Tensor, tau: float) -> Tensor:
    """Algorithm 2: lower the ranks of `X`, with an error of at most ``tau * norm(X)``.

    >>> X = np.diag([1, 1e-3, 1e-9]), [np.eye(5, 3), np.eye(4, 3)]
    >>> tucker_rounding(X, 1e-6)[0].shape, tucker_rounding(X, 1e-2)[0].shape
    ((2, 2), (1, 1))
    """
    G, U = X[0], list(X[1])
    N = G.ndim
    # Phase 1: make the factors orthonormal, so that G has the norm of X.
    for n in range(N):
        Q, R = np.linalg.qr(U[n])
        U[n] = Q
        G = ttm(G, R, n)
    # Phase 2.
    return st_hosvd((G, U), tau)


def st_hosvd(X: Tensor, tau: float) -> Tensor:
    """Phase 2 of Algorithm 2: truncate mode after mode. The factors must be orthonormal."""
    G, U = X[0], list(X[1])
    N = G.ndim
    theta = tau**2 * np.vdot(G, G) / N
    for n in range(N):
        # Departure: each pass puts its mode last, so mode n now comes first, and its unfolding
        # needs no copy. After N passes the modes are in order again.
        G_n = G.reshape(len(G), -1)
        L, s = np.linalg.svd(G_n, full_matrices=False)[:2]
        r_n = least_rank(s**2, theta)
        P = L[:, :r_n]
        U[n] = U[n] @ P
        G = (G_n.T @ P).reshape(*G.shape[1:], r_n)  # G ×_n Pᵀ, with mode n put last
    return G, U


def lazy_sum(terms: Sequence[Tensor], tau: float) -> Tensor:
    """Add all terms by Algorithm 1, then round once by Algorithm 2: lazy rounding."""
    return tucker_rounding(formal_sum(terms), tau)


def eager_sum(terms: Sequence[Tensor], tau: float) -> Tensor:
    """Round by Algorithm 2 after each addition by Algorithm 1, as in the paper's Figure 2."""
    # Open: whether the first term is rounded too. We round it, so that one term alone is rounded.
    C = tucker_rounding(terms[0], tau)
    for X in terms[1:]:
        C = tucker_rounding(tucker_axby(1, C, 1, X), tau)
    return C


# Algorithm 3: EffectiveSubrankHeuristic -----------------------------------------------------------


def effective_subrank_heuristic(
    terms: Sequence[Tensor], epsilon: float, p: int | Sequence[int]
) -> list[int]:
    """Algorithm 3: return s, the number of columns of each test matrix of a Kronecker sketch.

    The oversampling `p` is a number for each mode, or one for all.

    >>> X = np.ones((4, 4, 4)), [np.eye(30, 4)] * 3
    >>> target_ranks([X, X], 1e-6, 5), effective_subrank_heuristic([X, X], 1e-6, 5)
    ([9, 9, 9], [3, 3, 3])
    """
    ell = target_ranks(terms, epsilon, p)
    return subranks(ell)


def target_ranks(terms: Sequence[Tensor], epsilon: float, p: int | Sequence[int]) -> list[int]:
    """Phase 1 of Algorithm 3: return ℓ, a guess at the ranks of the sum plus the oversampling."""
    N = terms[0][0].ndim
    p_of_mode = np.broadcast_to(p, N)
    ell = []
    for n in range(N):
        # Open: the print does not ask for orthonormal factors, though only with those is ‖G‖ the
        # norm of a term. We take the factors as they come.
        V_n = np.hstack([np.linalg.norm(G) * U[n] for G, U in terms])
        # B_n has the squares of V_n's singular values, so r_n is roundoff for ε below about 1e-8.
        B_n = V_n.T @ V_n
        lambdas = np.sort(np.maximum(0, np.linalg.eigvalsh(B_n)))[::-1]
        tau = epsilon**2 / N * lambdas.sum()
        r_n = least_rank(lambdas, tau)
        ell.append(r_n + int(p_of_mode[n]))
    return ell


def subranks(ell: Sequence[int]) -> list[int]:
    """Phase 2 of Algorithm 3: return s, such that for each n the other s_j multiply to ℓ_n or more.

    >>> subranks([27, 27, 27, 27]), subranks([100, 14, 14, 14])
    ([3, 3, 3, 3], [1, 5, 5, 5])
    """
    N = len(ell)
    if N == 1:  # Open: the print divides by N − 1. A vector has no other mode to sketch.
        return [1]
    P = math.prod(ell)
    # Departure: the print has C = P^(1 / (N − 1)), whose roundoff can push the next ceiling up
    # by one. We find ⌈C⌉ in integers, which gives the same s in exact arithmetic.
    C = math.floor(P ** (1 / (N - 1)))
    while C ** (N - 1) < P:
        C += 1
    return [math.ceil(C / ell[i]) for i in range(N)]


# Algorithm 4: KronSum-Tucker ----------------------------------------------------------------------


def kron_sum(
    terms: Sequence[Tensor], epsilon: float, p: int | Sequence[int], rng: np.random.Generator
) -> Tensor:
    """Algorithm 4: round the sum of `terms`, in bases that are found by a Kronecker sketch.

    `epsilon` is the relative tolerance, and `p` the oversampling. Nothing checks the result: if
    Algorithm 3 guesses too low, the error is above `epsilon`.
    """
    N = terms[0][0].ndim
    # Stage 1: the sizes of the sketch.
    s = effective_subrank_heuristic(terms, epsilon, p)
    # Stage 2: sketch each term along each mode. Z[n] lists the terms' sketches of mode n.
    Omega = gaussian_matrices(terms[0], s, rng)
    Z: list[list[Array]] = [[] for _ in range(N)]
    for G, U in terms:
        for n in range(N):
            V = G
            for j in range(N):
                if j != n:
                    M_j = Omega[j].T @ U[j]
                    V = ttm(V, M_j, j)
            Z[n].append(U[n] @ unfold(V, n))
    return sum_from_sketches(terms, Z, epsilon)


def gaussian_matrices(X: Tensor, s: Sequence[int], rng: np.random.Generator) -> list[Array]:
    """Draw the test matrices: Ω_n has a row for each index of mode n of `X`, and s_n columns."""
    # Open: the order of the draws. We fill one column after another, as the library does.
    return [rng.standard_normal((s_n, len(U_n))).T for U_n, s_n in zip(X[1], s)]


def sum_from_sketches(
    terms: Sequence[Tensor], Z: Sequence[Sequence[Array]], epsilon: float
) -> Tensor:
    """Take the steps that end both Algorithm 4 and Algorithm 5, given the terms' sketches `Z`."""
    N = len(Z)
    # The end of stage 2: a basis for each mode of the sum.
    U_hat = []
    for n in range(N):
        Y_n = sum(Z[n])
        U_hat.append(np.linalg.qr(Y_n).Q)
    # Stage 3: the core of the sum in those bases. A term times Û_nᵀ is its core times Û_nᵀ U_n.
    H = np.zeros([U_hat[n].shape[1] for n in range(N)])
    for G, U in terms:
        V = G
        for n in range(N):
            V = ttm(V, U_hat[n].T @ U[n], n)
        H += V
    # Stage 4: truncate H, and multiply each Û_n by the factor V_n that the truncation finds.
    # Slip: Algorithm 4 names these products Ũ_n and returns U_n, and Algorithm 5 does the reverse.
    # We return the products.
    return st_hosvd((H, U_hat), epsilon)


# Algorithm 5: KRPSum-Tucker -----------------------------------------------------------------------


def krp_sum(terms: Sequence[Tensor], epsilon: float, p: int, rng: np.random.Generator) -> Tensor:
    """Algorithm 5: round the sum of `terms`, in bases that are found by a Khatri-Rao sketch.

    The arguments are those of `kron_sum`, and here too nothing checks the result.
    """
    N = terms[0][0].ndim
    # Stage 1: the size of the sketch.
    # Slip: the print takes s from Algorithm 3, which returns the N sizes of a Kronecker sketch.
    # We follow the text, where s is the largest ℓ_n.
    s = max(target_ranks(terms, epsilon, p))
    # Stage 2: sketch each term along each mode. Z[n] lists the terms' sketches of mode n.
    Omega = gaussian_matrices(terms[0], [s] * N, rng)
    Z: list[list[Array]] = [[] for _ in range(N)]
    for G, U in terms:
        for n in range(N):
            product = np.ones((1, s))
            for j in range(N):  # upwards, where the print goes down: see `unfold`
                if j != n:
                    M_j = U[j].T @ Omega[j]
                    product = khatri_rao(product, M_j)
            V_n = unfold(G, n) @ product
            Z[n].append(U[n] @ V_n)
    return sum_from_sketches(terms, Z, epsilon)


# Algorithm 6: Tucker-GMRES ------------------------------------------------------------------------


def tucker_gmres(
    A: Callable[[Tensor], Tensor],
    B: Tensor,
    M_inverse: Callable[[Tensor], Tensor],
    tau: float,
    K: int,
    round_sum: Callable[[Sequence[Tensor]], Tensor],
) -> Tensor:
    """Algorithm 6: solve A(X) = B by GMRES, preconditioned from the right.

    Parameters
    ----------
    A, M_inverse : callable
        The operator and the preconditioner. Each maps a tensor to a tensor.
    B : Tensor
        The right-hand side, which must not be zero.
    tau : float
        The relative residual at which to stop, and the tolerance of the last rounding.
    K : int
        The most iterations, at least 1. There is no restart.
    round_sum : callable
        Maps a list of terms to their rounded sum: `lazy_sum`, `kron_sum` or `krp_sum` with their
        other arguments fixed. The print passes weights too; we put them into the cores.

    Returns
    -------
    Tensor
        The solution. Its true residual is never computed, and rounding can leave it above `tau`.

    Examples
    --------
    >>> T = 3 * np.eye(20) - np.eye(20, k=1)
    >>> def A(X):  # T @ X + X @ T.T
    ...     G, (U, V) = X
    ...     return formal_sum([(G, [T @ U, V]), (G, [U, T @ V])])
    >>> B = np.ones((1, 1)), [np.ones((20, 1))] * 2
    >>> X = tucker_gmres(A, B, lambda X: X, 1e-6, 20, lambda terms: lazy_sum(terms, 1e-8))
    >>> norm(tucker_axby(1, A(X), -1, B)) < 1e-5 * norm(B)
    True
    """
    R_0 = B
    beta = norm(R_0)
    V = [scale(1 / beta, R_0)]
    H = np.zeros((K + 1, K))
    for k in range(K):
        W = M_inverse(V[k])
        W = A(W)
        W = round_sum([W])  # Open: the print calls this step optional. We always take it.
        for j in range(k + 1):
            H[j, k] = inner(V[j], W)
        W = round_sum([*(scale(-H[j, k], V[j]) for j in range(k + 1)), W])
        H[k + 1, k] = norm(W)
        # Slip: the print tests for a breakdown first, and so would leave the loop without the y
        # of this iteration, which the last lines need. We solve for y before that test.
        H_k, e_1 = H[: k + 2, : k + 1], np.eye(k + 2)[0]
        y = np.linalg.lstsq(H_k, beta * e_1)[0]
        # Open: how small "≈ 0" is. Column k of H has the norm that W had before orthogonalisation.
        if H[k + 1, k] <= BREAKDOWN * np.linalg.norm(H[:, k]):
            break
        V.append(scale(1 / H[k + 1, k], W))
        epsilon = np.linalg.norm(beta * e_1 - H_k @ y)
        if epsilon < tau * beta:
            break
    Y = round_sum([scale(y[j], V[j]) for j in range(k + 1)])
    X = M_inverse(Y)
    # An error of τ in X can be a residual far above τ. So the experiment of Figure 4, which runs
    # the library's `gmres`, rounds at τ / 100 here.
    return tucker_rounding(X, tau)
