"""The AMPL .nl format: records, header, expressions and segments."""
