"""Settings, HDF5 and XDMF files, and the state from which a run goes on."""
