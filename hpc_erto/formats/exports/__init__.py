"""Bringing a survey into the shape that a format and its readers need."""
