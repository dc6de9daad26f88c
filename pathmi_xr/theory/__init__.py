"""The mean field, the linear noise approximation and the two theories of information."""
