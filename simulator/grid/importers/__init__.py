"""Other tools' grid files, read as data. Nothing in a file is ever imported or executed."""
