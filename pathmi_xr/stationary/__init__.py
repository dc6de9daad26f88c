"""A stationary rate to a stated precision: a survey, a pilot, a plan, and its estimate.

Everything here takes one point and is NumPy alone. Work is counted, never timed, so that the
same arguments give the same plan on any machine.
"""
