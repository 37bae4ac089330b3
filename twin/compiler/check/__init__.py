"""The type checker: translates Python source and its build-time objects to the typed tree."""
