"""Training a drafter on its parent's own answers."""
