"""Linear operators and Tucker-GMRES."""
