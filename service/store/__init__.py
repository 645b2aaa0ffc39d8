"""The SQLite file: each sensor's journal, its two histories, lab results, alarms and the audit trail."""

from service.store.database import StoreError
from service.store.lab import Conflict
from service.store.store import Store

__all__ = ["Conflict", "Store", "StoreError"]
