"""Every finding and its remedy, derived from the frozen record of a run."""
