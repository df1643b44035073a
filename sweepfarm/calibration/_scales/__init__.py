"""The asymptotic models, fitted by regression."""
