"""A pretrained language model as the network."""
