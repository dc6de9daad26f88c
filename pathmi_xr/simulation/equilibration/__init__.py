"""Running a network until it is stationary, which a rate and a stationary start both need.

`time_scales` is the loop, which follows the stages of an `ensemble`. `splitting` samples the far
tails, from which `rare_states` bounds what a run of any length misses.
"""
