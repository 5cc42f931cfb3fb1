"""What this process is. It imports nothing, as the commands' help must not wait for JAX."""

is_command = False
"""Whether it is the `dslam` program, and so runs no code of a user's."""
