"""What a user might write. The tests run it, and check it with ``mypy --strict``."""

from typing import Any, assert_type

import numpy as np

from tuckerlab import (
    KroneckerOperator,
    Tucker,
    TuckerProduct,
    TuckerSum,
    concatenate,
    elementwise,
    gmres,
    kronecker_sum_inverse,
    load,
    relative_error,
    round_sum,
    round_sums,
    save,
)

v, a = np.linspace(1, 2, 4), 2 * np.eye(4)
x, y = Tucker.outer([v, v]), Tucker.from_dense(a, tol=1e-8)

assert_type(x + y, TuckerSum)
assert_type(x - y + x * y, TuckerSum)
assert_type(x + v, TuckerSum)
assert_type(1 - x, TuckerSum)
assert_type(2 * x, Tucker)
assert_type(-x / 3, Tucker)
assert_type(x * v, Tucker)
assert_type(1 / x, Tucker)
assert_type(x * y.sum(), Tucker)
assert_type(0.5j * (x + y), TuckerSum)
assert_type((x + y) * (x - y), TuckerProduct)
assert_type(y / x, TuckerProduct)
assert_type(x * y * v, TuckerProduct)
assert_type(2 * (x * y), TuckerSum)
assert_type(x**2, Tucker | TuckerProduct)

assert_type(x.ttm(a, 0).transpose().conj().real.astype(np.float32), Tucker)
assert_type((x + y).ttm(a, 0).take([0, 1], axis=1), TuckerSum)
assert_type((x * y).transpose(), TuckerProduct)
assert_type((x + 1.5).round(1e-3, max_rank=3, method="krp", rng=0), Tucker)
assert_type(float(x.sum()) + float(abs(x.inner(y) / x.norm())), float)
marginal: Tucker = x.sum(axis=0)
weighted: Tucker = v * x * np.float64(2)
scaled: Tucker = np.float64(2) * x
assert_type((x * y).norm(), float)

assert_type(Tucker.from_function(np.add, [v, v], rng=0).ttm([a, None]), Tucker)
assert_type(elementwise(np.hypot, x, x * y, tol=1e-3), Tucker)

assert_type(round_sum([x, y], [1.0, 2.0], method="lazy"), Tucker)
assert_type(round_sums([x + y])[0], Tucker)
assert_type(relative_error([x], x), float)
assert_type(concatenate([x, y]), TuckerSum)

op, inverse = KroneckerOperator([[a, None]]), kronecker_sum_inverse([a, None])
assert_type(op @ x, TuckerSum)
assert_type(inverse.with_shift(1.0) @ x, Tucker)
assert_type(gmres(op, x, preconditioner=inverse, method="auto").x, Tucker)
save("x.npz", x)
assert_type(load("x.npz").round(), Tucker | Any)
