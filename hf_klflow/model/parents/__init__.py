"""Turning a pretrained language model into a KL-Flow model."""
