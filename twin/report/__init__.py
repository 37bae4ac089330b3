"""Charts and HTML reports, generated from results."""
