"""Sampling designs, influence functions, covariances and degrees of freedom."""
