"""The methods of five papers, a folder each, and the parts that several of them share."""
