"""`polysense init`."""

from pathlib import Path
from typing import Annotated

import typer

from service.errors import UserError


def init(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help='A built-in reactor, or your own: "my_reactor.py:model".')
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it. Default: standard output.")
    ] = None,
) -> None:
    """Write a commented starter configuration for a model."""
    from plant_models import built_in_models, load_model
    from service.commissioning.rewriting import path_from
    from service.commissioning.starter import starter

    loaded = load_model(model)
    if out and model not in built_in_models():
        file, mark, attribute = model.rpartition(".py")
        model = path_from(out.parent, Path(file + mark)) + attribute
    text = starter(loaded, model)
    if not out:
        typer.echo(text, nl=False)
        typer.echo("To save this, add --out config.toml.", err=True)
        return
    if out.exists():
        raise UserError(f"{out} exists already. Choose another --out, or remove it first.")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    typer.echo(f"Wrote {out}. Edit it, then run: polysense check {out}")
