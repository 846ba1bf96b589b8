"""Backbones, the denoiser around them, and vocabulary-sized work in tiles."""
