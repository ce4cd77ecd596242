"""The certificate, the estimates of error, and the finer meshes that they call for."""
