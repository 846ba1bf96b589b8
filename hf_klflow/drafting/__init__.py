"""Drafting: a small network guesses the next tokens, and an unchanged causal model checks them in one call."""
