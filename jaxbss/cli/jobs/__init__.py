"""From input files to folders of results, here or on workers."""
