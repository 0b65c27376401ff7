"""Users' files in, and whole files out. A fault in a file is reported with its line."""
