"""Tools that know no tomography."""
