"""Compare names and headings as a reader would, whatever their case, spacing and accents."""

import re
import unicodedata
from collections.abc import Iterable


def name_key(text: str) -> str:
    """Equal for names that differ only in letter case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unaccented(text: str) -> str:
    """Lower case without accents."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).casefold()


def slug(text: str) -> str:
    """Lower case without accents, with one underscore between words."""
    return re.sub(r"[\W_]+", "_", unaccented(text)).strip("_")


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more
