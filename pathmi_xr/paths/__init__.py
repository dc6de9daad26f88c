"""Where a path comes from. Nothing here knows of filters."""
