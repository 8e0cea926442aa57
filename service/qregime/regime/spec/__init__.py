"""What to fit: its fields, their checks, and the columns that its formulas expand to."""
