"""Work of the vocabulary's size, done a few positions at a time."""
