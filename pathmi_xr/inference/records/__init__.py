"""Filtering the cells of a record.

`job` runs them from their `starts`, on lattices that they share. `cell_mixtures` takes over those
whose random parameters need the nodes of `cell_quadrature`.
"""
