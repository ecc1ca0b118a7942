"""The files of the Siemens Inveon and the Concorde microPETs. Each has a text header, NAME.hdr, beside it."""
