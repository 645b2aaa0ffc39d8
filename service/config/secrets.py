"""Secrets come from the environment or from a file of their own, never from the configuration."""

import os
from pathlib import Path

from plant_models.tables import SettingsError, read_text
from service.errors import UserError


def read_secret(key: str, variable: str | None, file: str | None, folder: Path) -> str | None:
    """The secret that `<key>_env` or `<key>_file` points to; None if neither is set.

    `key` is a dotted path, such as "plants.dcs.password". No message quotes the secret.
    """
    if variable is not None and file is not None:
        raise UserError(f"{key}_env and {key}_file are both set. Keep one.")
    if variable is not None:
        # The name is not quoted: people paste the secret itself here.
        if not (secret := os.environ.get(variable, "")):
            raise UserError(
                f"{key}_env: the environment variable that it names is not set, or is empty. "
                "Write the variable's name here, and set it before starting."
            )
        return secret
    if file is None:
        return None
    try:
        secret = read_text(folder / file).strip("\n")
    except SettingsError as error:
        raise UserError(f'{key}_file: "{folder / file}": {error}') from None
    if not secret.strip() or "\n" in secret:
        raise UserError(f'{key}_file: "{folder / file}" must hold the secret alone, on one line.')
    return secret
