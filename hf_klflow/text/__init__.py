"""Where tokens sit on a canvas, and how text becomes tokens."""
