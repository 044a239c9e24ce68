"""The point-spread function h(γ), with each series' gain and noise."""
