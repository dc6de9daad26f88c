"""Each question that a user can ask, answered at one point of a sweep, in NumPy alone."""
