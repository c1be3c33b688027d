"""Force one of the two ways to a small result: the compiled kernels, or NumPy."""

from unittest import mock

from tuckerlab.kernels import compiled
from tuckerlab.summation.stacked import StackedTerms


def without_numba():
    return mock.patch.object(compiled, "load", lambda is_complex=False: None)


def only_compiled():
    failure = AssertionError("the compiled kernel did not take this sum")
    return mock.patch.object(StackedTerms, "__init__", side_effect=failure)
