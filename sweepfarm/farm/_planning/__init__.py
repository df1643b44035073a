"""From a job to the cells that a store still lacks."""
