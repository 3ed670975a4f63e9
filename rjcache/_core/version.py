"""The build reads the package's version from here."""

VERSION = "0.2.0"
