"""Matrix operations, solvers and smoothers that do not depend on the survey design."""
