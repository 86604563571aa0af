"""Studies that search: for a `sample_size`, or in `calibration` for the fraction at which a rate meets a target."""
