"""The release's number. An editable install's metadata keeps that of the day it was installed."""

__version__ = "0.3.0"
