"""Keep the module paths of earlier releases alive: pickles name a class by its module."""

import sys

from .solvers import gmres, operators

# Aliases and not files, since importing a file gmres.py would hide the function `tuckerlab.gmres`.
sys.modules["tuckerlab.gmres"] = gmres
sys.modules["tuckerlab.operators"] = operators
