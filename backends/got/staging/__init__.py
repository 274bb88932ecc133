"""Writes that many processes store, and that the stage's opener takes into its commits."""

from backends.got.staging.opener import GotStage
from backends.got.staging.writes import GotStagedWrites

__all__ = ["GotStage", "GotStagedWrites"]
