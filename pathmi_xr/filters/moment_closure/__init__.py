"""Moment closure: filters that sum up a distribution in a few numbers, and integrate those in time.

Such a filter brings a `Family` for each observer: `two_moments` a mean and a covariance, and
`conditional_moments` those for each state of a grid. They share the closure of the third moments,
the Runge-Kutta steps, the loop that runs paths side by side, and the audit of the result.
"""
