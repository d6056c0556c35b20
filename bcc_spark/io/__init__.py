"""Files and tables in, a committed result out."""
