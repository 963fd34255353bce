"""Many independent records: how they are held, grouped by length, and given their models."""
