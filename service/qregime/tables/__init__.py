"""From a file, JSON rows or a data frame to one checked, numeric cohort."""
