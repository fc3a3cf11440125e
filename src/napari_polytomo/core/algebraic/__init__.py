"""The paper's sections III and IV: vertices in each view, pairing and factorisation."""
