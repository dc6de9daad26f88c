"""Drawing or replaying paths, and running them to stationarity. Nothing here knows of filters."""
