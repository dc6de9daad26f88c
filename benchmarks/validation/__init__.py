"""Whether its results are right, and their error bars honest."""
