"""What the computer offers, and how its devices fail. Only `probe` imports torch."""
