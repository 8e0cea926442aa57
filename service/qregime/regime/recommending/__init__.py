"""From a fitted regime and a new patient to a recommendation."""
