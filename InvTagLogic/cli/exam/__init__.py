"""The parts of `invtag reconstruct` that run the planes of an exam."""
