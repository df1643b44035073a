"""Reading data into a store as tasks: first each file, then each day."""
