"""The journal of ``checkpoint=``: its format, its file, and which problem it is of."""
