"""What `tools/gpu_check.py` runs on real devices, and the tests on pretended ones."""
