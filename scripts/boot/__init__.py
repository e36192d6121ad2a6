"""Boots an emulated board and walks docs/deploy.md on it."""
