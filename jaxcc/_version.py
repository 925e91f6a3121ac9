"""The version of jaxcc."""

__version__ = "0.2.0"
