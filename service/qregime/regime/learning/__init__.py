"""Backward Q-learning on calibrated histories, for one vector of patient weights."""
