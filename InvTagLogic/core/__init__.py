"""Plain types that every layer shares. Nothing here reads a file or imports torch."""
