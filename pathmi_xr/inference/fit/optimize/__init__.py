"""Maximising any log-likelihood within some ranges, and following its profiles."""
