"""The dashboard's code. It runs as the package `tuckerlab.dashboard`, in the wheel too.

``panel serve`` puts this folder on ``sys.path``, so no file here may have the name of a module of
the standard library or of a dependency.
"""
