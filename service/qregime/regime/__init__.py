"""The statistics: spec, formulas, calibration, Q-learning, bootstrap and recommending. No I/O."""
