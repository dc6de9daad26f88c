"""Reading models and tables."""
