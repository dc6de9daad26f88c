"""The values of some parameters at which a stationary rate is largest."""
