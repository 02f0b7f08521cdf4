"""Functions that compare, check, blend and plan the two samples."""
