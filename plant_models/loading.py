"""Finds a model by name: a built-in reactor, or a user's file."""

import importlib
import pkgutil
import runpy
from pathlib import Path

from plant_models import reactors
from plant_models.declaration import Model
from plant_models.errors import ModelError, suggest, user_line
from plant_models.tracing import trace


def built_in_models() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(reactors.__path__))


def load_model(reference: str, folder: Path = Path()) -> Model:
    """Load "mma_cstr", or "my_reactor.py:model" relative to `folder`, and check its equations."""
    file, _, attribute = reference.rpartition(":")
    if reference.endswith(".py"):
        model = _from_file(folder / reference, "model")
    elif file.endswith(".py"):
        model = _from_file(folder / file, attribute)
    elif reference in built_in_models():
        model = importlib.import_module(f"{reactors.__name__}.{reference}").model
    else:
        raise ModelError(
            f'there is no built-in model "{reference}". {suggest(reference, built_in_models())} '
            'For a model of your own, write "my_reactor.py:model".'
        )
    trace(model)
    return model


def _from_file(path: Path, attribute: str) -> Model:
    if not path.is_file():
        raise ModelError(f"the model file {path} does not exist. Its path is relative to the configuration.")
    try:
        namespace = runpy.run_path(str(path))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from error
    except (Exception, SystemExit) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise ModelError(f"{user_line(error) or f'{path}: '}{type(error).__name__}: {reason}") from error
    models = {name: value for name, value in namespace.items() if isinstance(value, Model)}
    if attribute not in models:
        hint = suggest(attribute, models) if models else f"Add: {attribute} = Model(...)"
        raise ModelError(f'{path} defines no Model called "{attribute}". {hint}')
    return models[attribute]
