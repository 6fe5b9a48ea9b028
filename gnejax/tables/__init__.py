"""Reading spreadsheets and writing files safely, with no knowledge of any one market."""
