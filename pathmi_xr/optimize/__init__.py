"""Finding the parameters at which a rate is largest."""
