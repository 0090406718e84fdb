"""Free parameters, their coordinates, and searches for a minimum. Nothing here knows of data."""
