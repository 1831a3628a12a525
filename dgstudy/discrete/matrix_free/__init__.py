"""The elliptic equation's interior penalty methods without a matrix, and without compiled forms."""
