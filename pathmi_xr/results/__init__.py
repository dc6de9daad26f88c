"""The public functions: arguments in, labelled Datasets out."""
