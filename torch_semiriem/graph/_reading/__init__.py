"""The machinery of `read`: from bytes to text, to rows, to a layout, to a graph."""
