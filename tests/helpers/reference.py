"""Dense reference computations that share no code with the library, nor with `tuckerlab.paper`."""

import numpy as np

from tuckerlab import Tucker


def draw(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_tucker(rng, shape, ranks, dtype=float):
    return Tucker(draw(rng, ranks, dtype), [draw(rng, s, dtype) for s in zip(shape, ranks)])


def mixed_terms(rng, shape, count, top=3, dtype=float):
    return [
        random_tucker(rng, shape, tuple(rng.integers(1, top + 1, len(shape))), dtype)
        for _ in range(count)
    ]


def as_pairs(terms):
    """Return the tensors as `tuckerlab.paper` takes them."""
    return [(x.core, x.factors) for x in terms]


def dense(x):
    out = x.core.astype(np.result_type(x.core, float))
    for factor in x.factors:
        out = np.tensordot(out, factor, (0, 1))
    return out


def dense_sum(terms, weights=None):
    return sum(
        w * dense(x) for w, x in zip([1] * len(terms) if weights is None else weights, terms)
    )


def error(z, expected):
    return np.linalg.norm(dense(z) - expected) / np.linalg.norm(expected)


def unfolding(a, mode):
    return np.moveaxis(a, mode, 0).reshape(a.shape[mode], -1)


def st_hosvd_ranks(a, tol):
    theta = (tol * np.linalg.norm(a)) ** 2 / a.ndim
    for mode in range(a.ndim):
        u, s, _ = np.linalg.svd(unfolding(a, mode), full_matrices=False)
        rank = next(r for r in range(1, len(s) + 1) if np.sum(s[r:] ** 2) <= theta)
        a = np.moveaxis(np.tensordot(u[:, :rank].conj().T, a, (1, mode)), 0, mode)
    return tuple(min(rank, a.size // rank) for rank in a.shape)


def assert_orthonormal(z):
    for factor in z.factors:
        gram = factor.conj().T @ factor
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=100 * np.finfo(z.dtype).eps)
