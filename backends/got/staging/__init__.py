"""Writes that many processes store, and that their transaction's opener commits at once."""

from backends.got.staging.opener import GotStage
from backends.got.staging.writes import GotStagedWrites

__all__ = ["GotStage", "GotStagedWrites"]
