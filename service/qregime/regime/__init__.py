"""The statistics: from a spec and a cohort to a regime, and from a regime to advice. No I/O."""
