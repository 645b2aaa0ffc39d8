"""A copy of the store as of one moment, taken whether or not the service is running."""

import contextlib
import os
import sqlite3
import tempfile
from pathlib import Path

from service.errors import UserError
from service.store import schema
from service.store.database import connect_read_only


def back_up(store: Path, target: Path) -> None:
    """`target` appears only once it is whole, checked and on disk."""
    if not store.is_file():
        raise UserError(
            f"there is no store at {store}. Check store.path, and give --only or --store as to serve."
        )
    if target.exists():
        raise UserError(f"{target} exists, and a backup overwrites nothing. Name a new file.")
    if not target.parent.is_dir():
        raise UserError(f"the folder {target.parent} does not exist. Create it first.")
    with tempfile.TemporaryDirectory(prefix=".polysense-backup-", dir=target.parent) as scratch:
        copy = Path(scratch, "copy.db")
        try:
            with contextlib.closing(connect_read_only(store)) as db:
                schema.check_format(db, store)
                db.execute("VACUUM INTO ?", (str(copy.resolve()),))
            with contextlib.closing(connect_read_only(copy)) as db:
                flaw = schema.flaw(db)
        except sqlite3.Error as error:
            flaw = str(error)
        if flaw:
            raise UserError(
                f"{store} was not backed up: {flaw}. Check the free space in {target.parent}. "
                "If the store is damaged, keep your earlier backups."
            )
        with copy.open("r+b") as file:
            os.fsync(file.fileno())
        copy.rename(target)


def last_written(store: Path) -> float:
    # An empty log is made by merely reading the store.
    files = (file.stat() for file in (store, Path(f"{store}-wal")) if file.exists())
    return max((file.st_mtime for file in files if file.st_size), default=0.0)
