"""Keep the paths of earlier releases alive: pickles name a class or a function by its module."""

import sys

from . import rounding
from .io import streaming
from .solvers import gmres, operators
from .summation import norm

# Aliases and not files, since importing a file gmres.py would hide the function `tuckerlab.gmres`.
sys.modules["tuckerlab.distributed"] = streaming
sys.modules["tuckerlab.gmres"] = gmres
sys.modules["tuckerlab.operators"] = operators
sys.modules["tuckerlab.summation.api"] = rounding
vars(norm)["relative_error"] = rounding.relative_error
