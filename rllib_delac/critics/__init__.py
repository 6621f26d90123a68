"""The central critics of DelAC, NashQ and FFQ. Each is one folder, listed in `registry`."""
