//! Meshes of network namespaces that run `odmrpd`.
