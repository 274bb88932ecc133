"""Freeing what no kept root needs, and naming what holds the rest."""
