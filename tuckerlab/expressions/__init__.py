"""Expressions, which are sums that may hold elementwise products, and the operations on them.

Everything here works on plain data: an expression is a `Sum` of the nodes in `nodes`.
"""
