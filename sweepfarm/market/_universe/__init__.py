"""Many underlyings from the same files, each as it would be read alone."""
