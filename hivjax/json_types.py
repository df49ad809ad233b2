"""The type of what is read from, or written as, JSON or TOML."""

from typing import Any

Json = dict[str, Any]
"""An object whose values are numbers, text, lists and further objects."""
