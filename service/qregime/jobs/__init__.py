"""Submitting fits and running them."""
