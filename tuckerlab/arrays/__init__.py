"""`TuckerArray`: a tensor in every cell of a mesh, with no loop over the cells in Python."""
