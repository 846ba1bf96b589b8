"""One reader for each file format. Each yields records, which are rows with the file's own columns."""
