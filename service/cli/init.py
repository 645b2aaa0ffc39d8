"""`polysense init`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.options import Lab, say
from service.cli.writing import staging_folder
from service.errors import UserError
from service.progress import progress_bar

_WRITTEN = "model.py", "config.toml"


def init(
    model: Annotated[
        list[str] | None,
        typer.Argument(metavar="MODEL", help='A built-in reactor, or your own: "my_reactor.py:model".'),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The file to write, or with --from the folder. Default: print it."),
    ] = None,
    data: Annotated[
        list[Path] | None,
        typer.Option("--from", metavar="DATA...", help="In place of MODEL: find one in this plant data."),
    ] = None,
    lab: Lab = None,
    assay: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="With --from: only this column of --lab.")
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="With --from: never use this tag.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --from: read the files by its table `files`.")
    ] = None,
) -> None:
    """Build a tuned sensor from plant data and lab results, or write a starter configuration for a model."""
    if data:
        if not (lab and out):
            raise UserError("--from needs the lab's results and a folder: add --lab FILE and --out DIR.")
        # Several files may follow one --from.
        _from_data([*data, *map(Path, model or ())], lab, assay or [], ignore or [], config, out)
    elif lab or assay or ignore or config or not model or len(model) > 1:
        raise UserError("name one MODEL, or build one from data: init --from DATA --lab FILE --out DIR.")
    else:
        _starter(model[0], out)


def _from_data(
    data: list[Path], lab: Path, assays: list[str], ignored: list[str], config: Path | None, out: Path
) -> None:
    from plant_models.tables import read_toml, validate
    from service.commissioning.from_data.history import read_history
    from service.commissioning.from_data.validation import build_sensor
    from service.config.files import FileSettings
    from service.config.places import placed

    if out.is_file() or any((out / name).exists() for name in _WRITTEN):
        raise UserError(f"--out {out} is a file, or has a model.py or config.toml. Choose another folder.")
    with placed(str(config)):
        table: dict[str, Any] = read_toml(config).get("files", {}) if config else {}
        settings = validate(FileSettings, table, "files")
    try:
        history = read_history(data, lab, assays, ignored, settings)
    except UserError as error:
        hint = "\nPut such settings in a TOML file, and name it with --config." * ("[files" in str(error))
        raise UserError(f"{error}{hint * (not config)}") from error
    say(history.notes)
    with progress_bar("Fitting") as on_progress:
        files, lines = build_sensor(history, (data, lab), table, on_progress)
    with staging_folder(out) as scratch:
        for name, text in zip(_WRITTEN, (files.model, files.config), strict=True):
            (scratch / name).write_text(text, encoding="utf-8")
    given = " ".join(map(str, data))
    say([*lines, "", f"Wrote {' and '.join(_WRITTEN)} to {out}, fitted to all the results. Next:"])
    say([f"  polysense replay {out / 'config.toml'} {given} --lab {lab} --out results"])


def _starter(model: str, out: Path | None) -> None:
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
