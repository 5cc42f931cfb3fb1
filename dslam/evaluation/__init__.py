"""Judging results: against labels, and against the paper's claims."""
