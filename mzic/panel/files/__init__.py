"""Files and frames to unconverted columns."""
