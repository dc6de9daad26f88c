"""Simulating paths, filtering them, and the information along them."""
