"""What a user reads of a fit: tables, a diagnosis, plots, and hand-overs to other tools."""
