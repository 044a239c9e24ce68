"""The steps of Algorithm 1 of the paper, which `--preset paper` runs."""
