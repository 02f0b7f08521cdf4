"""The rules that fit working regressions."""
