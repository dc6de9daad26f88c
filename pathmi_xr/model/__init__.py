"""The user's `Network` and its formulas."""
