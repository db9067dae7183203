"""The one loop, its decisions and the methods whose steps it takes."""
