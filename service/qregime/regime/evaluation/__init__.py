"""Whether a regime is any better: doubly robust scores of patients that it was not learned from."""
