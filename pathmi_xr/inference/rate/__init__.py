"""A stationary rate to a stated precision, at one point.

`routes` lists the ways to get a rate, and `sampling` runs their paths. `assessment` turns those
into an estimate, an error and a cost, and `allocation` says how many more paths to run. `estimate`
is the loop that joins them, and `verdict` gives its result.

Everything here is NumPy alone. Work is counted, never timed, so that the same arguments give the
same result on any machine. A *cell* is a living cell, with its own values of any random
parameters, and so one node of the quadrature over them.
"""
