"""The release, for the parts of the package that lie below its top."""

__version__ = "0.1.0"
