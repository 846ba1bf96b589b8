"""Loading and saving a model."""
