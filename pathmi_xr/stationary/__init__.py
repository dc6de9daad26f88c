"""A stationary rate to a stated precision: a pilot run, a sampling plan, and the estimate.

Everything here takes one point and is NumPy alone. Work is counted, never timed, so that the
same arguments give the same plan on any machine. A *cell* is a living cell, with its own values of
any random parameters, and so one node of the quadrature over them.
"""
