"""Computing patterns, decompositions, random draws and devices."""
