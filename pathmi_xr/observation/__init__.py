"""Who sees what: observers, their channels, and records."""
