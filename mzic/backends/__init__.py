"""Learners, one to a file, behind one protocol. They see arrays and designs, and never the sample."""
