"""From motion to answers: strain, regions, quality checks and the report. Nothing here needs torch."""
