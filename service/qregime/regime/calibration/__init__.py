"""Regression calibration: from readings to the conditional law of the true values."""
