"""GotKV: an immutable ordered map from bytes to bytes, on a content-addressed store."""

from backends.got.kv.ahead import Scan
from backends.got.kv.builder import Builder
from backends.got.kv.gotkv import Delta, GotKV, LostRange

__all__ = ["Builder", "Delta", "GotKV", "LostRange", "Scan"]
