"""What the tools' output shares: number formats, CSV and JSON, the terminal, charts and pages."""
