"""A record's likelihood, and the fit that maximises it.

`likelihood` is the function, and `frozen` is what it keeps between calls. `choosing` finds the
filter to begin with, and `ranges` how each parameter is to be searched. `search` is the loop of a
fit, in which `checks` say whether the function holds where it matters. `report` and `residuals`
then give the result.
"""
