"""One filter."""
