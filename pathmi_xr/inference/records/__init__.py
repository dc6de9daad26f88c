"""Filtering the cells of a record.

`filtering` runs them on lattices that they share. `cell_mixtures` takes over those whose random
parameters need the nodes of `cell_quadrature`.
"""
