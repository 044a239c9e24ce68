"""The wall of the left ventricle, its strain, and the numbers that a cardiologist reads."""
