"""Liu and He's simulation studies, rerun on this estimator."""
