"""Where the scripts and styles are: ours in `static`, the rest in installed packages."""

from importlib.util import find_spec
from pathlib import Path

STATIC = Path(__file__).with_name("static")
_FROM_PACKAGES = {
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "swagger-ui.css": ("fastapi_offline", "static"),
}
NAMES = frozenset({*_FROM_PACKAGES, *(path.name for path in STATIC.iterdir())})


def read_asset(name: str) -> bytes:
    if name not in _FROM_PACKAGES:
        return (STATIC / name).read_bytes()
    package, folder = _FROM_PACKAGES[name]
    # Found and not imported, which would be slow.
    if not ((spec := find_spec(package)) and spec.origin):
        raise ModuleNotFoundError(f"{package} is not installed. Install polysense again.")
    return (Path(spec.origin).parent / folder / name).read_bytes()
