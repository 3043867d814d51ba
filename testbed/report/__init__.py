"""What a run leaves on disk: tables, plots and pages."""
