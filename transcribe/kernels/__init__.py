"""A CasADi function becomes native vector code over many points."""
