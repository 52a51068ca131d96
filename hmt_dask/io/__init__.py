"""Private: finding, pairing and reading the user's files."""
