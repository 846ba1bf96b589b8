"""Faster kernels for inference on a CPU."""
