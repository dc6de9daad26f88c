"""The distribution at time 0: drawing from it, conditioning it, and I(X0; Y0)."""
