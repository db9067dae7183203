"""The squared distance on a product grid."""
