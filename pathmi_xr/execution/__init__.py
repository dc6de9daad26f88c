"""Running sweeps as dask graphs, with their progress, warnings and labels."""
