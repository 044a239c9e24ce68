"""Runs the module outside desktop Slicer: on the real `slicer-core` and real Qt, with stand-ins for what joins them."""
