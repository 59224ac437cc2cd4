"""Observation models."""
