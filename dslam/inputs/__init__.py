"""From the paths that a user gives to a recording: finding the tables and logs in them, and reading each."""
