"""Arrays to estimates and influence per cluster. Knows no formula and no table."""
