"""From stored results to an HTML page, SVG plots and CSV tables."""
