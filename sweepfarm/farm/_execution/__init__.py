"""Computing a stage's cells, in this process or on workers."""
