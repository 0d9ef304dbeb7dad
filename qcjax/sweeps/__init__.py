"""Many models at once: designs, devices and the store."""
