"""One slice of the scanned object, to show what a calibration is worth."""
