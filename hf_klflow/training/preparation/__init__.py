"""What is settled before the first step: the layout, the weights that learn, and the length of the run."""
