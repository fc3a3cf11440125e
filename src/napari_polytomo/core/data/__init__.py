"""The types that jobs exchange."""
