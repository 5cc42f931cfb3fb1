"""The parts of `experiments.paper_experiments`."""
