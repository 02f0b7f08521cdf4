"""Results, their intervals, tests, tables and plots."""
