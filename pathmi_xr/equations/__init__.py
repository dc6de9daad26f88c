"""The equations layer: who sees what, the moment closure, the mean field and Riccati."""
