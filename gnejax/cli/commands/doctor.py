"""`gnejax doctor`."""

import typer

from gnejax.drivers.doctor import diagnose


def doctor() -> None:
    """Show the versions, devices and precision, and whether CPU kernels are active."""
    findings = diagnose()
    width = max(map(len, findings))
    for topic, finding in findings.items():
        typer.echo(f"{topic:{width}}  {finding}")
