"""Each kind of plot, and which of them a stage gets."""
