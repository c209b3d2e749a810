"""Node files, scenario files and units: one validated model each."""
