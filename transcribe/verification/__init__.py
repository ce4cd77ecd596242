"""The certificate, and the tests of optimality. They know no mesh and no optimiser."""
