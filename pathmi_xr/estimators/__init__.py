"""Turning the filters' marginal propensities into information."""
