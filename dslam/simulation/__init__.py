"""Labelled recordings drawn from the model: a building, people who walk through it, and what their phones measure."""
