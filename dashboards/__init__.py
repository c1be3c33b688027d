"""The dashboard's code. It runs as the package `tuckerlab.dashboard`, in the wheel too."""
