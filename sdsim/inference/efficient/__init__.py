"""The efficient estimator: weights, intervals and a test from one weighted distance."""
