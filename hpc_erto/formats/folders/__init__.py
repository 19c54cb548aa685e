"""How files reach a folder, and which files there may be replaced."""
