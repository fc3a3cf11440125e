"""Real particles, fitted to their pixels: rounded, dented or cored, alone or in a field."""
