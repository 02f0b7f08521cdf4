"""Test the assumptions of a design: its weights, its frame and equal measurement."""
