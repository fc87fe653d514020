"""What a fit can tell: tables, diagnostics, plots, the report and the saved file."""
