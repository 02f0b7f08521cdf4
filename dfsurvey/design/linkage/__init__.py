"""Join separate tables: by a key, by an overlap flag, or by stacking them."""
