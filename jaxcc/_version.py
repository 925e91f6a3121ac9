"""The version of jaxcc."""

__version__ = "0.1.0"
