"""From rows of tokens to batches: tasks, canvases and noise seeds."""
