"""The scheme of sections 3, 4 and 7 of arXiv 2603.27729, as printed, and its forward set-up."""
