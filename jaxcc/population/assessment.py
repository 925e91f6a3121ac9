"""An age-structured assessment from a folder of Lowestoft files, or from its TOML settings."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError
from jaxcc.io.lowestoft import Stock, read_lowestoft
from jaxcc.io.write import atomic, check_destination
from jaxcc.population.defaults import default_settings
from jaxcc.population.dirichlet_assessment import build_model
from jaxcc.population.model import PopulationModel
from jaxcc.population.settings import Settings, merged, read_settings, to_toml
from jaxcc.population.stock_data import prepare


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A stock's data, its settings, and the `model` they make. Use `Assessment.read`."""

    stock: Stock
    settings: Settings
    model: PopulationModel

    def __repr__(self) -> str:
        return "\n".join([f"Assessment of {self.model}", *self.model.notes])

    @classmethod
    def read(
        cls,
        source: str | os.PathLike[str],
        fbar: tuple[int, int] | None = None,
        *,
        missing_codes: Any = None,
    ) -> "Assessment":
        """Build the default model for a Lowestoft folder, or the model in a TOML file.

        Args:
            source: the folder or the file.
            fbar: the first and last age in mean F.
            missing_codes: what the files write for a missing value, such as [9999]. They replace
                those of a TOML file, and `write` keeps them.
        """
        source = Path(source)
        if source.is_dir():
            given, folder = {}, source
        elif source.suffix.lower() == ".toml":
            given = read_settings(source)
            folder = source.parent / given["folder"]
        else:
            raise DataError(f"{source} is neither a folder of Lowestoft files nor a .toml model.")
        stated = given.pop("missing_codes", None)
        codes = as_codes(stated if missing_codes is None else missing_codes)
        stock = read_lowestoft(folder, codes)
        defaults = default_settings(stock, str(folder))
        if codes:  # first, since TOML puts plain keys above its sections
            defaults = {"missing_codes": codes} | defaults
        try:
            settings = merged(defaults, given | ({"fbar": list(fbar)} if fbar else {}))
            return cls(stock, settings, build_model(prepare(stock, settings), settings))
        except DataError as error:
            raise DataError(f"{source}: {error}") from None

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the settings as a commented TOML file, to edit and read again."""
        path = Path(path)
        check_destination(path, (".toml",), self.stock.paths.values())
        folder = self.stock.paths["cn"].parent.resolve()
        same_drive = folder.drive == path.resolve().drive
        where = Path(os.path.relpath(folder, path.resolve().parent)) if same_drive else folder
        with atomic(path) as partial:
            text = to_toml(self.settings | {"folder": where.as_posix()})
            partial.write_text(text, encoding="utf-8")
