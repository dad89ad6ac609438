"""Audio in and out: single files, long recordings, many recordings and the report."""
