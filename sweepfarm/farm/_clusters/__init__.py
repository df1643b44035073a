"""Clusters beyond this machine: reaching one, starting one, and leaving a job on one."""
