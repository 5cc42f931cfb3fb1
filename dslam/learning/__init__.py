"""Learning the parameters from labelled recordings: direct fits, end-to-end descent, posteriors and calibration."""
