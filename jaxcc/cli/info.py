"""`jaxcc info`: what jaxcc would compute on."""

import platform
from importlib.metadata import version

from jaxcc._version import __version__
from jaxcc.cli import options as shared
from jaxcc.cli.report import printable, running


def info(
    device: shared.Device = "auto",
    precision: shared.Precision = "float64",
    json: shared.Json = False,
) -> None:
    """Show the versions, devices, precision and compilation cache."""
    with running([], None, None, cache=False, device=device, precision=precision):
        import pandas as pd

        from jaxcc.io.write import to_json
        from jaxcc.runtime.programs import default_cache_folder
        from jaxcc.runtime.settings import available_cores, current

        cache = default_cache_folder()
        files = list(cache.glob("*-cache"))
        facts = {
            "jaxcc": __version__,
            "jax": version("jax"),
            "python": platform.python_version(),
            "devices": ", ".join(
                f"{d.platform}:{d.id} ({d.device_kind})" for d in current().devices
            ),
            "cores": available_cores(),
            "precision": current().precision,
            "cache": str(cache),
            "cache_programs": len(files),
            "cache_megabytes": round(sum(file.stat().st_size for file in files) / 1e6, 1),
        }
        lines = (f"{name:<17}{printable(value)}" for name, value in facts.items())
        print(to_json(pd.DataFrame([facts])) if json else "\n".join(lines))
