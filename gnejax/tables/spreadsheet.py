"""Keep names as text in a spreadsheet that opens our CSV."""

import re

# A spreadsheet that splits at the other separator starts a new cell inside the name.
_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[=+\-@])""")


def as_text(name: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", name)
