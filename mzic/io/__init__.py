"""Files and frames to columns, and their cells to numbers, labels, dates and ids, however they are spelled."""
