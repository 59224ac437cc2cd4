"""Expectation-maximisation, without Lightning."""
