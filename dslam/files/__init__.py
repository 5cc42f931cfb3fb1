"""Reading and writing: recordings, results and parameter files."""
