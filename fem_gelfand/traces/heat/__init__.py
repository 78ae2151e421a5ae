"""The heat instrument: its template u0 exp(z), with z free, and the fit of that to a record."""
