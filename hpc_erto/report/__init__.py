"""Figures, the HTML page and imaging trials."""
