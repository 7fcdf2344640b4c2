"""The spaces, one family a file. What they share is in `_geometry`."""
