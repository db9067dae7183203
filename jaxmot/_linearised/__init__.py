"""The linearised equations, which serve Newton's method and the derivatives."""
