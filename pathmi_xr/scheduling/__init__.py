"""The sweep, its chunks, the dask graph and its progress."""
