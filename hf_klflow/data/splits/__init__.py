"""From a source to its training and validation splits."""
