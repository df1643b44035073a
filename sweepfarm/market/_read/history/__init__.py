"""The parts of reading a history: its columns, its returns, its bars, and dated variables."""
