"""Resolution, selection methods and the bound. No I/O, and no knowledge of the ground."""
