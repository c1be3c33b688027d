"""Linear systems in Tucker form: Kronecker operators, GMRES, and a direct solver."""
