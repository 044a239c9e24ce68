"""Simulated cases, scores, baselines and the benchmark."""
