"""Compare names and headings as a reader would, whatever their case, spacing and accents."""

import re
import unicodedata


def name_key(text: str) -> str:
    """Equal for names that differ only in letter case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def slug(text: str) -> str:
    """Lower case without accents, with one underscore between words."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", "".join(letters).casefold()).strip("_")
