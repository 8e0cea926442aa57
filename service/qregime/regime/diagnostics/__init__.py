"""What a statistician should see beside the estimates: summaries of the fit, and warnings."""
