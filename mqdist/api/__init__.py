"""The xarray interface. Its public names are exported by `mqdist`."""
