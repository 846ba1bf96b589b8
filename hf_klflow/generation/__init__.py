"""Writing text: the settings, the block loop and the sampling runs."""
