"""Hides part of the data, and scores its prediction."""
