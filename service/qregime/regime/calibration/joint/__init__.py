"""`calibration: joint`: one model of every stage's readings, by maximum likelihood.

    X_t = B_t (1, Z, A_<t) + F_t[A_t−1] X_<t + N(0, Q_t)        a reading = a + b X + e,   e ~ N(0, R) on one occasion

The likelihood leaves out how readings, entry and treatment were chosen, so it holds when they follow anything recorded.
Z is what was known by the first stage that has a measurement. A later covariate is a part of X that is read without
error, since earlier true values may have moved it.

Here every array has its patients on the last axis, so that a patient's small matrices are worked out side by side.
"""
