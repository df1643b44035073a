"""Reading in pieces that different processes can take: files and their parts, and then days."""
