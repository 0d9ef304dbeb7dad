"""Config files, and the objects that they describe."""
