"""Recordings in text and spreadsheets."""
