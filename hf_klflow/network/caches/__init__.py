"""The keys and values that a parent has computed already."""
