"""The public functions: they check their arguments and return Datasets."""
