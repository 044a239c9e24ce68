"""The parts of `invtag batch`."""
