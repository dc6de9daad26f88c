"""The fit that maximises a record's likelihood.

`ranges` finds how each parameter is to be searched. `search` is the loop of a fit, in which
`checks` say whether the likelihood holds where it matters. `report` and `residuals` then give the
result.
"""
