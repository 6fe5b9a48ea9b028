"""From a `Study` to the terminal, to CSV and JSON, and to the HTML report."""
