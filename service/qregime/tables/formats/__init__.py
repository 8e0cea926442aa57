"""One module for each kind of file. Each finds the spec's columns, and leaves their cells unjudged."""
