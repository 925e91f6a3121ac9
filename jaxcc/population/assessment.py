"""An age-structured assessment from a folder of Lowestoft files, or from its TOML settings.

Each model's modules are imported only when it is built, since the paper's need NumPyro, which is
slow to load.
"""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcc.data.labels import as_codes
from jaxcc.errors import DataError, JaxccWarning, unknown, warn
from jaxcc.io.lowestoft import Stock
from jaxcc.io.sam_config import read_sam_config
from jaxcc.io.write import atomic, check_destination
from jaxcc.population.complete_settings import complete
from jaxcc.population.sam_settings import option_behind
from jaxcc.population.settings import KEYS, Settings, for_model, read_settings, to_toml
from jaxcc.population.stock_data import prepare

if TYPE_CHECKING:
    from jaxcc.population.fit import PopulationFit


def _build(stock: Stock, settings: Settings) -> Any:
    data = prepare(stock, settings)
    if settings["model"] == "lognormal":
        from jaxcc.population.lognormal.model import LognormalModel

        return LognormalModel(data, settings)
    from jaxcc.population.dirichlet_assessment import build_model

    return build_model(data, settings)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A stock's data, its settings, and the `model` they make. Use `Assessment.read`.

    Attributes:
        stock: the tables and surveys that were read.
        settings: every setting, with defaults for those that were not given.
        model: a `PopulationModel`, or a `LognormalModel`.
        given: the settings that were stated.

    Examples:
        >>> folder = jaxcc.example_stock("stock")
        >>> model = jaxcc.Assessment.read(folder, fbar=(3, 5), model="lognormal").model
        >>> list(model.data)
        ['catch', 'Spring', 'Autumn']
        >>> fit = model.fit()  # doctest: +SKIP
    """

    stock: Stock
    settings: Settings
    model: Any
    given: Settings = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([f"Assessment of {self.model}", *self.model.notes])

    @classmethod
    def read(
        cls,
        source: str | os.PathLike[str],
        fbar: tuple[int, int] | None = None,
        *,
        missing_codes: Any = None,
        model: str | None = None,
        sam_config: str | os.PathLike[str] | None = None,
    ) -> "Assessment":
        """Build the default model for a Lowestoft folder, or the model in a TOML file.

        The arguments replace a TOML file's settings, and `write` keeps them.

        Args:
            source: the folder or the file.
            fbar: the first and last age in mean F. The default is the ages that give the middle 70%
                of the yield.
            missing_codes: what the files write for a missing value, such as [9999].
            model: "dirichlet" (the default: that of Mäntyniemi et al.) or "lognormal" (SAM's).
            sam_config: SAM's model.cfg, which implies the lognormal model.

        Returns:
            The assessment. Nothing is fitted yet, so go on with its `model.fit()` or
            `model.sample()`.
        """
        source = Path(source)
        if model is not None and model not in list(KEYS):
            raise unknown("model", model, KEYS)
        if sam_config is not None and model == "dirichlet":
            raise DataError("SAM's configuration is for the lognormal model: drop one option.")
        if source.is_dir():
            given, folder = {}, source
        elif source.suffix.lower() == ".toml":
            given = read_settings(source)
            folder = source.parent / given["folder"]
        else:
            raise DataError(f"{source} is neither a folder of Lowestoft files nor a .toml model.")
        config = None if sam_config is None else read_sam_config(sam_config)
        try:
            given = for_model(given, "lognormal" if config else model)
            if missing_codes is not None:
                given["missing_codes"] = as_codes(missing_codes)
            stock, settings = complete(folder, given, config, fbar)
            given |= {"fbar": settings["fbar"]} if fbar else {}
            return cls(stock, settings, _build(stock, settings), given)
        except DataError as error:
            message = str(error) + ("" if config is None else option_behind(config, str(error)))
            place = "" if message.startswith(str(source)) else f"{source}: "
            raise DataError(place + message) from None

    def other(self) -> "Assessment":
        """Return the same data under the other model's defaults, as a cross-test needs."""
        (model,) = KEYS.keys() - {self.settings["model"]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxccWarning)  # reading gave them once
            given = for_model(self.settings, model)
            stock, settings = complete(self.stock.folder, given)
            return Assessment(stock, settings, _build(stock, settings), given)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the settings as a commented TOML file, to edit and read again.

        Args:
            path: the file to write, which must end in .toml.
        """
        path = Path(path)
        check_destination(path, (".toml",), self.stock.paths.values())
        folder = self.stock.folder.resolve()
        same_drive = folder.drive == path.resolve().drive
        where = Path(os.path.relpath(folder, path.resolve().parent)) if same_drive else folder
        with atomic(path) as partial:
            text = to_toml(self.settings | {"folder": where.as_posix()})
            partial.write_text(text, encoding="utf-8")

    def load_fit(self, path: str | os.PathLike[str]) -> "PopulationFit":
        """Read a saved fit of this assessment, and give it its model.

        A posterior that was fitted under the defaults of format 1 gets that model, and a warning.

        Args:
            path: the file that the fit's `save` wrote.

        Returns:
            A `PopulationFit` if it was sampled, and otherwise a `PopulationEstimate`.
        """
        from jaxcc.population.fit import PopulationFit

        try:
            return PopulationFit.load(path, self.model)
        except DataError as error:
            if self.settings["model"] != "dirichlet":
                raise
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", JaxccWarning)  # reading gave them once
                    earlier = _build(*complete(self.stock.folder, self.given | {"format": 1}))
                fit = PopulationFit.load(path, earlier)
            except DataError:
                raise error from None
        warn(
            f"{path} was fitted with the defaults of an earlier jaxcc (format 1), so that model is "
            "used with it. Today's differ for this stock: fit it again to get them."
        )
        return fit
