"""Arrays in, arrays out: multilinear algebra, bases, ST-HOSVD, and the compiled small sum."""
