"""The presets: one TOML file each, whose first line says what it is."""

from importlib import resources

_FOLDER = resources.files(__name__)


def descriptions() -> dict[str, str]:
    files = (file.name for file in _FOLDER.iterdir())
    names = [file.removesuffix(".toml") for file in files if file.endswith(".toml")]
    names.sort(key=lambda name: (name.startswith("paper"), len(name), name))
    return {name: text(name).splitlines()[0].removeprefix("# ") for name in names}


def text(name: str) -> str:
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
