"""An image's values, or its spectrum's, off the grid."""
