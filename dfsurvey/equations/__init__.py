"""Estimating equations, and the interface through which they request totals from an estimator."""
