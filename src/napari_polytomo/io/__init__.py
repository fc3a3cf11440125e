"""Files to and from core types, one module a format."""
