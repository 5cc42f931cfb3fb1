"""Pictures of results. Each is drawn on a figure of its own, without pyplot and its global state."""
