"""The package's version, in a file that the build can read without importing torch."""

VERSION = "0.3.0"
