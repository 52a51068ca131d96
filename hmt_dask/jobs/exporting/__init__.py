"""The formats of `export`. Each module gives a `Format`."""
