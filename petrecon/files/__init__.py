"""Tools for files of any kind: text and tables in, whole results out. What the files mean is in `petrecon.io`."""
