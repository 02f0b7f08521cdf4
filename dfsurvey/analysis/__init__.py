"""The steps that every analysis runs; `run.py` is the entry point."""
