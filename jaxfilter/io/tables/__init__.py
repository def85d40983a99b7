"""Tables, from delimited text and spreadsheets."""
