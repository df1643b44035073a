"""The store: its records, arrays and inputs."""
