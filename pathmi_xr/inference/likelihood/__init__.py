"""A record's likelihood as a function of some parameters.

`function` is that function, `frozen` is what it keeps between calls, and `choosing` finds its
filter.
"""
