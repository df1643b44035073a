"""The kinds of entry in a job's [data] table."""
