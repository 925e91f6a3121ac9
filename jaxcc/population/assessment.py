"""An age-structured assessment from a folder of Lowestoft files, or from its TOML settings."""

import contextlib
import dataclasses
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcc.data.labels import MissingCodes, as_codes
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn
from jaxcc.io.lowestoft import Stock, read_lowestoft
from jaxcc.io.sam_config import SamConfig, read_sam_config
from jaxcc.io.write import atomic, check_destination
from jaxcc.population.registry import DEFAULT_MODEL, MODELS, SAM_MODEL, recipe_of
from jaxcc.population.stock.defaults import (
    data_defaults,
    facts_in_folder,
    has_data,
    survey_defaults,
)
from jaxcc.population.stock.settings import (
    FORMAT_VERSION,
    Settings,
    check_settings,
    data_settings,
    keys_of,
    merged,
    overlaid,
    read_settings,
    to_toml,
)

if TYPE_CHECKING:
    from jaxcc.population.fit.model import FittableModel
    from jaxcc.population.fit.posterior import PopulationFit

# By the fish that a 1 stands for. Lowestoft files are meant to hold thousands, and weights in kg.
_UNITS = {1: ["fish", "kg"], 1000: ["thousands", "tonnes"], 1e6: ["millions", "thousand tonnes"]}


def for_model(given: Settings, model: str | None) -> Settings:
    """Check stated settings. If `model` is not the one they were written for, keep the data's."""
    own = given.get("model", DEFAULT_MODEL if given.get("format") == 1 else model or DEFAULT_MODEL)
    sections = recipe_of(own).sections
    try:
        check_settings(given, sections)
    except DataError as error:
        for other in [] if "model" in given else MODELS.keys() - {own}:
            with contextlib.suppress(DataError):
                check_settings(given, recipe_of(other).sections)
                error = DataError(f'{error} For the {other} model, begin with model = "{other}".')
        raise error from None
    kept = dict(given)
    if model not in (None, own) and (kept := data_settings(given)) != given:
        warn(
            f"The model file is for the {own} model, so the {model} model takes only its "
            f"settings for the data: {listing(name for name in kept if name != 'model')}."
        )
    if "missing_codes" in kept:
        kept["missing_codes"] = as_codes(kept["missing_codes"])
    return kept | {"model": model or own}


def complete(
    folder: Path,
    given: Settings,
    config: SamConfig | None = None,
    fbar: tuple[int, int] | None = None,
) -> tuple[Stock, Settings]:
    """Read a stock and settle its settings: the defaults, then `given`, `config` and `fbar`.

    `given` has been through `for_model`.
    """
    model, version = given["model"], given.get("format", FORMAT_VERSION)
    codes, wrapped = given.get("missing_codes", []), given.get("wrapped_rows", version == 1)
    stock = read_lowestoft(
        folder, codes, files=given.get("files"), plus_age=given.get("plus_age"),
        wrapped_rows=wrapped, format_1=version == 1,
    )  # fmt: skip
    defaults = {
        "format": FORMAT_VERSION,
        "model": model,
        "folder": str(folder),
        "missing_codes": codes,
        "wrapped_rows": wrapped,
        **data_defaults(stock),
        "units": _UNITS.get(given.get("population", {}).get("unit", 1000), ["", ""]),
        "files": dict(stock.files),
    }
    stated, notes = given.get("surveys", {}), list(stock.notes)
    used = [
        k for k, survey in stock.surveys.items() if stated.get(k, {}).get("use", has_data(survey))
    ]
    if config is None:
        facts = facts_in_folder(stock, used, notes)
    else:
        from jaxcc.population.lognormal.settings import from_sam_config

        given, facts = overlaid(given, from_sam_config(config, stock, used)), {}
        notes.append(f"The model is configured by {config.path.name}.")
    recipe = recipe_of(model)
    defaults |= recipe.defaults(stock, given)
    surveys = survey_defaults(stock, given.get("surveys", {}), facts, version)
    defaults["surveys"] = overlaid(surveys, defaults.get("surveys", {}))
    given = given | {"format": FORMAT_VERSION} | ({"fbar": np.ravel(fbar).tolist()} if fbar else {})
    settings = merged(defaults, given, keys_of(recipe.sections))
    return dataclasses.replace(stock, notes=tuple(notes)), settings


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
    model: "FittableModel"
    given: Settings = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([f"Assessment of {self.model}", *self.model.notes])

    @classmethod
    def read(
        cls,
        source: str | os.PathLike[str],
        fbar: tuple[int, int] | None = None,
        *,
        missing_codes: MissingCodes = None,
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
        if model is not None and model not in list(MODELS):
            raise unknown("model", model, MODELS)
        if sam_config is not None and model not in (None, SAM_MODEL):
            raise DataError(f"SAM's configuration is for the {SAM_MODEL} model: drop one option.")
        if source.is_dir():
            given, folder = {}, source
        elif source.suffix.lower() == ".toml":
            given = read_settings(source)
            folder = source.parent / given["folder"]
        else:
            raise DataError(f"{source} is neither a folder of Lowestoft files nor a .toml model.")
        config = None if sam_config is None else read_sam_config(sam_config)
        try:
            given = for_model(given, SAM_MODEL if config else model)
            if missing_codes is not None:
                given["missing_codes"] = as_codes(missing_codes)
            stock, settings = complete(folder, given, config, fbar)
            given |= {"fbar": settings["fbar"]} if fbar else {}
            return cls._of(stock, settings, given)
        except DataError as error:
            message = str(error)
            if config is not None:
                from jaxcc.population.lognormal.settings import option_behind

                message += option_behind(config, message)
            place = "" if message.startswith(str(source)) else f"{source}: "
            raise DataError(place + message) from None

    @classmethod
    def _of(cls, stock: Stock, settings: Settings, given: Settings) -> "Assessment":
        return cls(stock, settings, recipe_of(settings["model"]).build(stock, settings), given)

    def _read_again(self, given: Settings, model: str) -> "Assessment":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxccWarning)  # reading gave them once
            given = for_model(given, model)
            return self._of(*complete(self.stock.folder, given), given)

    def other(self, model: str | None = None) -> "Assessment":
        """Return the same data under another model's defaults, as a cross-test needs.

        Args:
            model: its name. The default is the first that is not this one's.
        """
        others = (name for name in MODELS if name != self.settings["model"])
        return self._read_again(self.settings, model or next(others))

    def _as_toml(self, folder: Path) -> str:
        recipe, where = recipe_of(self.settings["model"]), {"folder": folder.as_posix()}
        return to_toml(self.settings | where, recipe.sections, recipe.guide)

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
            partial.write_text(self._as_toml(where), encoding="utf-8")

    def load_fit(self, path: str | os.PathLike[str]) -> "PopulationFit":
        """Read a saved fit of this assessment, and give it its model.

        A posterior that was fitted under the defaults of format 1 gets that model, and a warning.

        Args:
            path: the file that the fit's `save` wrote.

        Returns:
            A `PopulationFit` if it was sampled, and otherwise a `PopulationEstimate`.
        """
        from jaxcc.population.fit.posterior import PopulationFit

        try:
            return PopulationFit.load(path, self.model)
        except DataError as error:
            if self.settings["model"] != DEFAULT_MODEL:
                raise
            try:
                earlier = self._read_again(self.given | {"format": 1}, DEFAULT_MODEL).model
                fit = PopulationFit.load(path, earlier)
            except DataError:
                raise error from None
        warn(
            f"{path} was fitted with the defaults of an earlier jaxcc (format 1), so that model is "
            "used with it. Today's differ for this stock: fit it again to get them."
        )
        return fit
