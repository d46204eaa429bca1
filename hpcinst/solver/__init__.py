"""Finding one instanton: descents, finer meshes, the search, and the leading modes."""
