"""The SQLite file: each sensor's journal, its two histories, lab results and alarms."""

from service.store.lab import Conflict
from service.store.store import Store

__all__ = ["Conflict", "Store"]
