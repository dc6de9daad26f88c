"""One reader for the tables that labs save, and their reshaping into records."""
