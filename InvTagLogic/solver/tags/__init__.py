"""The tags q(α): their kind, spacing, direction, depth and bend."""
