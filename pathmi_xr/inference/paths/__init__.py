"""Simulating paths, filtering them, and the information along them.

Each is a kind of `job`: `simulation`, `beliefs` and `information`. The last two are `filtered`.
"""
