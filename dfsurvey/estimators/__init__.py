"""The estimation methods, with one module for each family."""
