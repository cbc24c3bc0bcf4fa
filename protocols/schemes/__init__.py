"""One file per scheme. A class with a `name` in a file of this folder is found by itself."""
