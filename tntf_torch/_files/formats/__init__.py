"""One reader and one writer for each picture format."""
