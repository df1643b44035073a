"""The farm's vocabulary: axes, seeds, outputs and dated tables."""
