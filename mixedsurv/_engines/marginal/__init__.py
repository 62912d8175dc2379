"""The general engine: nested integrals of any conditional likelihood."""
