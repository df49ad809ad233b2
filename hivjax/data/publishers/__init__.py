"""Tables as the DHS Program, the WHO, UNAIDS and others publish them."""
