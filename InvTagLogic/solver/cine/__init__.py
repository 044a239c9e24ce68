"""The tag-free cine φ* a, and the rest of a result."""
