"""ARCH, GARCH, GJR, NAGARCH and moving averages."""
