"""Private: the report, the demo, and generated data."""
