"""Results as NetCDF files, and resuming a save."""
