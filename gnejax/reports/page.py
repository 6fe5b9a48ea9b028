"""A report as one HTML file that needs no other, and no script."""

from importlib import resources
from typing import Any

import jinja2

from gnejax.reports.formats import scale_for


def render_page(package: str, title: str, **values: Any) -> str:
    """The `report.html` of `package`, filled with `values`, as the body of a styled page.

    The template may import the macros of `tables.html`, and call `scale_for` and `zip`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gnejax.reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    source = (resources.files(package) / "report.html").read_text("utf-8")
    body = environment.from_string(source).render(scale_for=scale_for, zip=zip, **values)
    return environment.get_template("page.html").render(title=title, body=body)
