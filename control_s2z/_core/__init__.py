"""The conversion engine, on the internal system types."""
