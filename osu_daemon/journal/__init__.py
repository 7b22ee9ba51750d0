"""What is stored of each run, in SQLite. It holds plain data, and knows no model class."""
